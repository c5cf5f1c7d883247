"""Files as plain arrays, and back: one format a module. Nothing here knows a `Mesh`.

`mesh_files` chooses the reader that gives a `RawMesh`, and `array_files` the one that gives a `Stored` or `TableFile`.

The common mesh formats have readers of their own, because meshio's skip or misplace parts of ordinary files (Abaqus
instances, Nastran coordinate systems, VTK voxels) and allocate whatever a header claims.

A reader raises `EOFError` for a file that is cut short and `ValueError` for other faults. A message that ends in a
full stop carries its own remedy. `stored.reading` and `mesh_files.parsed` turn both into `errors.Unreadable`, which
names the file.
"""
