"""Tecplot's text files. meshio keeps double precision but sees one zone of finite elements only; VTK reads the rest."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from fem.formats import _scan, by_library, by_meshio
from fem.formats.limits import MOST_POINTS, check_size
from fem.formats.raw import RawMesh

START = rb'(?i:(#.*+\s++|(TITLE|FILETYPE|VARIABLES|DATASETAUXDATA)\b.*+\s++|".*+\s++)++ZONE\b)'
_ZONE = re.compile(rb"(?im)^[ \t]*ZONE\b")
_NUMBERS = re.compile(rb"(?m)^[ \t]*[-+.\d].*")


def is_tecplot(head: bytes) -> bool:
    return bool(re.match(START, head))


def read(path: Path) -> RawMesh:
    data = _scan.load(path)
    head, *zones = _ZONE.split(data)
    for zone in zones:
        _check_length(zone)
    if len(zones) == 1:
        with suppress(ValueError):
            return by_meshio.read(path, "tecplot")
    times = [re.search(rb"(?i)SOLUTIONTIME\s*=\s*([-+.\de]+)", zone) for zone in zones]
    if len(instants := sorted({float(time[1]) for time in times if time})) < 2:
        return by_library.read(path, "tecplot", data)
    # VTK would lay the zones of all times over one another.
    steps = []
    for instant in instants:
        own = [zone for zone, time in zip(zones, times, strict=True) if not time or float(time[1]) == instant]
        steps.append((instant, partial(by_library.read, path, "tecplot", b"ZONE".join([head, *own]))))
    return replace(steps[0][1](), steps=steps)


def _check_length(zone: bytes) -> None:
    if re.search(rb"(?i)VARSHARELIST|CONNECTIVITYSHAREZONE|\bD\s*=\s*\(", zone[:2000]):
        raise ValueError("its zones share coordinates or cells. Write it again without sharing.")
    sizes = re.findall(rb"(?i)\b(?:[IJKN]|NODES)\s*=\s*(\d+)", re.sub(rb'"[^"\n]*"', b"", _NUMBERS.split(zone, 1)[0]))
    if check_size(np.prod([int(size) for size in sizes], dtype=object), MOST_POINTS, "points") > len(zone):
        raise EOFError
