"""The program that runs compiled readers for `by_library`, so that their crashes and messages stay out of the caller.

It reads requests as lines of JSON, and answers each with a line of JSON and the arrays that the line announces.
It is run as a script and imports nothing of `fem`.
"""

import faulthandler
import importlib
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

import numpy as np

_LOGGED_ERROR = re.compile(r"(?s)ERROR: In [^\n]*\n(?:\w+ \(\w+\): )?([^\n]*)")  # VTK logs errors, and raises none
_READERS = {
    "exodus": "vtkIOExodus.vtkExodusIIReader",
    "cgns": "vtkIOCGNSReader.vtkCGNSReader",
    "ensight": "vtkIOEnSight.vtkGenericEnSightReader",
    "tecplot": "vtkIOGeometry.vtkTecplotReader",
    "vtkhdf": "vtkIOHDF.vtkHDFReader",
    "openfoam": "vtkIOGeometry.vtkOpenFOAMReader",
    "decomposed openfoam": "vtkIOParallel.vtkPOpenFOAMReader",
}


class Opened(NamedTuple):
    """A file's times, and a function that gives VTK's data at each step."""

    times: list[float]
    step: Callable[[int], Any]


def _vtk(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return getattr(importlib.import_module(f"vtkmodules.{module}"), member)


def _open(kind: str, path: str) -> Opened:
    if kind == "ansys":
        from mapdl_archive import Archive

        return Opened([], lambda _: Archive(path).grid)
    if kind == "calculix":
        return _calculix(path)
    reader = _vtk(_READERS[kind])()
    if kind == "ensight":
        reader.SetCaseFileName(path)
    else:
        reader.SetFileName(path)
    if kind == "decomposed openfoam":
        reader.SetCaseType(reader.DECOMPOSED_CASE)
    if kind.endswith("openfoam"):
        reader.CreateCellToPointOff()  # only what the solver computed
        reader.Use64BitFloatsOn()
    reader.UpdateInformation()
    if kind == "exodus":
        reader.ApplyDisplacementsOff()
        for option in ("GlobalNodeId", "GlobalElementId", "ImplicitNodeId", "ImplicitElementId"):
            getattr(reader, f"Generate{option}ArrayOn")()
    elif kind == "cgns":
        reader.EnableAllBases()
        reader.EnableAllPointArrays()
        reader.EnableAllCellArrays()
    key = _vtk("vtkCommonExecutionModel.vtkStreamingDemandDrivenPipeline").TIME_STEPS()
    times = list(reader.GetOutputInformation(0).Get(key) or ())

    def step(k: int) -> Any:
        succeeded = reader.UpdateTimeStep(times[k]) if times else reader.GetExecutive().Update()
        if not succeeded:
            raise ValueError("the reader gave up")
        return reader.GetOutputDataObject(0)

    return Opened(times, step)


def _calculix(path: str) -> Opened:
    from pyvista.core.errors import InvalidMeshWarning
    from pyvista_frd import FRDReader

    warnings.simplefilter("error", InvalidMeshWarning)  # that elements were skipped
    reader = FRDReader(path)

    def step(k: int) -> Any:
        if reader.time_values:
            reader.set_active_time_point(k)
        return reader.read()

    return Opened(reader.time_values, step)


def _leaves(data: Any) -> Iterator[Any]:
    if data.IsA("vtkCompositeDataSet"):
        items = data.NewIterator()
        items.InitTraversal()
        while not items.IsDoneWithTraversal():
            yield from _leaves(items.GetCurrentDataObject())
            items.GoToNextItem()
    elif data.IsA("vtkDataSet") and data.GetNumberOfPoints():
        yield data


def _arrays(data: Any, most_points: int) -> dict[str, np.ndarray]:
    """One dataset as the arrays of an unstructured grid."""
    convert = _vtk("util.numpy_support.vtk_to_numpy")
    if data.GetNumberOfPoints() > most_points:
        raise MemoryError
    if not data.IsA("vtkUnstructuredGrid"):
        append = _vtk("vtkFiltersCore.vtkAppendFilter")()
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
        append.AddInputData(data)
        append.Update()
        data = append.GetOutput()
    found = {"points": convert(data.GetPoints().GetData())}
    lists = {"cells": data.GetCells(), "faces": data.GetPolyhedronFaces(), "sides": data.GetPolyhedronFaceLocations()}
    for name, cells in lists.items():
        if cells is not None and cells.GetNumberOfCells():
            found[f"{name} ends"] = convert(cells.GetOffsetsArray())[1:]
            found[name] = convert(cells.GetConnectivityArray())
    if "cells" in found:
        found["types"] = convert(data.GetCellTypes())
    for place, fields in (("point", data.GetPointData()), ("cell", data.GetCellData())):
        for array in map(fields.GetArray, range(fields.GetNumberOfArrays())):
            if array is not None and array.GetName():
                found[f"{place}/{array.GetName()}"] = convert(array)
                names = [array.GetComponentName(k) for k in range(array.GetNumberOfComponents())]
                if all(names):
                    found[f"components/{array.GetName()}"] = np.array(names)
    return found


def _serve(answers: BinaryIO) -> None:
    current, opened = None, None
    for line in sys.stdin:
        request = json.loads(line)
        faulthandler.dump_traceback_later(request["seconds"], exit=True)  # a damaged file can make a reader loop
        try:
            log = _vtk("vtkCommonCore.vtkStringOutputWindow")()
            log.SetInstance(log)
            if opened is None or current != request["file"]:
                opened = _open(request["kind"], request["file"])
                current = request["file"]
            data = opened.step(request["step"])
            pieces = [_arrays(leaf, request["points"]) for leaf in _leaves(data)]
            if logged := _LOGGED_ERROR.search(log.GetOutput()):
                raise ValueError(logged[1])
            layouts = [[(name, a.dtype.str, a.shape) for name, a in piece.items()] for piece in pieces]
            answer: dict[str, Any] = {"times": opened.times, "pieces": layouts}
        except Exception as error:  # noqa: BLE001 (the caller raises it)
            answer = {"error": type(error).__name__, "message": str(error)}
            pieces = []
            opened = None
        faulthandler.cancel_dump_traceback_later()
        answers.write(json.dumps(answer).encode() + b"\n")
        for piece in pieces:
            answers.writelines(array.tobytes() for array in piece.values())
        answers.flush()


if __name__ == "__main__":
    with suppress(ImportError, ValueError, OSError):  # not every system has these limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        memory = int(sys.argv[1])
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # readers print, and the caller discards that stream
    _serve(channel)
