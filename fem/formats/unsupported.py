"""Formats that are known but not read, with the way to convert each."""

import re
from pathlib import Path

from fem.formats.errors import unreadable

_PARAVIEW = "Open it in ParaView and save it as .vtu"
# What the file is, the endings of its name, what it begins with if the ending does not tell, and the remedy.
_KNOWN = (
    ("an Abaqus output database", ".odb", b"", "Write a field output report (.rpt), and give the .inp as the mesh"),
    ("an Abaqus model or binary result", ".cae .fil", b"", "Write the input file (.inp) and a field output report"),
    ("a binary Ansys file", ".rst .rth .rmg .db .mechdb .mechdat .wbpz", b"", "Use CDWRITE, and PRNSOL for results"),
    ("a Fluent file in HDF5", ".cas.h5 .dat.h5 .msh.h5", b"", "Export it as EnSight Gold"),
    ("a Fluent data file", ".dat .dat.gz", rb"\(\d+ [\"(]", "Export the solution as ASCII or as EnSight Gold"),
    ("a CFX or STAR-CCM+ file", ".res .def .trn .sim .ccm", rb"(?s:.*?)\0", "Export it as EnSight Gold or CGNS"),
    ("a binary COMSOL file", ".mph .mphbin", b"", "Export the mesh as .mphtxt, and the data as text"),
    ("a Nastran result", ".op2 .xdb .f06 .pch", b"", "Export a table with node numbers, or convert it with pyNastran"),
    ("an LS-DYNA result", "d3plot binout", b"", _PARAVIEW),
    ("a binary Tecplot file", ".plt .szplt .tec .dat", rb"#!(TDV|SZPLT)", "Write it as Tecplot text (.dat)"),
    ("an I-DEAS universal file", ".unv", b"", "Open it in Gmsh or Salome and save it as .msh or .med"),
    ("a CAD or Gmsh geometry", ".step .stp .iges .igs .brep .x_t .sldprt .geo", b"", "Mesh it, as with Gmsh"),
    ("an MFEM mesh", ".mesh", rb"MFEM", "Save it with PrintVTU"),
    ("a GiD mesh", ".msh", rb"(?i:(#.*+\s++)*+MESH\s)", "Export it from GiD as VTK or Nastran"),
    ("a Gambit neutral file", ".neu", b"", _PARAVIEW),
    ("ParaView's list of a series", ".series", b"", "Give a pattern in quotes for the files that it lists"),
    ("a packed file", ".zip .7z .tgz .bz2 .xz", b"", "Unpack it"),
    ("an ADIOS2 file", ".bp", b"", "Write it with XDMFFile or VTKFile instead"),
    ("a workbook of an older kind", ".xls", rb"\xd0\xcf\x11\xe0|PK\x03\x04|<", "Save it as .xlsx or .csv"),
    ("an OpenDocument workbook", ".ods", b"", "Save it as .xlsx or .csv"),
    ("a Parquet or Feather table", ".parquet .feather", b"", "Save it as .csv"),
    ("a pickle, which could run code", ".pkl .pickle .pt .pth", b"", "Save the arrays with numpy.savez"),
)


def refuse(path: Path, head: bytes) -> None:
    """Raise if the file, which begins with `head`, is of such a format."""
    for what, endings, start, remedy in _KNOWN:
        if path.name.lower().endswith(tuple(endings.split())) and re.match(start, head):
            raise unreadable(path, f"it is {what}, and that format is not supported. {remedy}.")
