"""What a mesh gives a network: patterns of connections, stencils and levels, in NumPy and SciPy."""
