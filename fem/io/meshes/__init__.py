"""Readers of mesh files, one format family a module. Each gives a `RawMesh`: the file's content, not yet cleaned.

The common formats have readers of their own, because meshio's skip or misplace parts of ordinary files (Abaqus
instances, Nastran coordinate systems, VTK voxels) and allocate whatever a header claims.

A reader raises `EOFError` for a file that is cut short and `ValueError` for other faults. A message that ends in a
full stop carries its own remedy.
"""
