"""Tecplot's text files. meshio keeps double precision but sees one zone of finite elements only; VTK reads the rest."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from fem.formats import _scan, by_library, by_meshio
from fem.formats.limits import MOST_POINTS, check_room, check_size
from fem.formats.raw import RawMesh

START = rb'(?i:(#.*+\s++|(TITLE|FILETYPE|VARIABLES|DATASETAUXDATA)\b.*+\s++|".*+\s++)++ZONE\b)'
_ZONE = re.compile(rb"(?im)^[ \t]*ZONE\b")
_NUMBERS = re.compile(rb"(?m)^[ \t]*[-+.\d].*")
_QUOTED = re.compile(rb'"[^"\n]*"')
_REPEATED = re.compile(rb'"[^"\n]*"|#.*|(?<![^\s,])(\d+)\*([-+.\dEe]+)')
_CORNERS = {b"LINESEG": 2, b"TRIANGLE": 3, b"QUADRILATERAL": 4, b"TETRAHEDRON": 4, b"BRICK": 8}
_MEMORY_A_BYTE = 10  # that a byte of text takes while it is read


def is_tecplot(head: bytes) -> bool:
    return bool(re.match(START, head))


def read(path: Path) -> RawMesh:
    data = _written_out(_scan.load(path))
    head, *zones = _ZONE.split(data)
    if not zones:
        raise ValueError("it has no ZONE")
    for zone in zones:
        _check_length(zone, _variables(head))
    if len(zones) == 1 and path.suffix.lower() != ".gz":
        with suppress(ValueError):
            return by_meshio.read(path, "tecplot")
    times = [_time(zone) for zone in zones]
    instants = list(dict.fromkeys(time for time in times if time is not None))
    if len(instants) < 2:
        return by_library.read(path, "tecplot", data)
    # VTK would lay the zones of all times over one another.
    steps = []
    for instant in instants:
        own = [zone for zone, time in zip(zones, times, strict=True) if time in (None, instant)]
        steps.append((instant, partial(by_library.read, path, "tecplot", b"ZONE".join([head, *own]))))
    _, load_first = steps[0]
    return replace(load_first(), steps=steps)


def _time(zone: bytes) -> float | None:
    match = re.search(rb"(?i)SOLUTIONTIME\s*=\s*([-+.\de]+)", zone)
    return float(match[1]) if match else None


def _written_out(data: bytes) -> bytes:
    """`3*0.5` is three values, which neither library knows."""
    if b"*" not in data:
        return data
    length = sum(int(count or 0) * (len(value) + 1) for count, value in _REPEATED.findall(data))
    check_room([length], _MEMORY_A_BYTE)
    return _REPEATED.sub(lambda match: (match[2] + b" ") * int(match[1]) if match[1] else match[0], data)


def _check_length(zone: bytes, variables: int) -> None:
    """VTK fills a zone that was cut short with zeros, or never returns from it."""
    header = _NUMBERS.split(zone, 1)[0]
    body = zone[len(header) :]
    header = _QUOTED.sub(b"", header).upper()
    if re.search(rb"VARSHARELIST|CONNECTIVITYSHAREZONE|\bD\s*=\s*\(", header):
        raise ValueError("its zones share coordinates or cells. Write it again without sharing.")
    sizes = [int(size) for size in re.findall(rb"\b(?:[IJKN]|NODES)\s*=\s*(\d+)", header)]
    points = check_size(math.prod(sizes), MOST_POINTS, "points")
    stated = re.search(rb"\b(?:E|ELEMENTS)\s*=\s*(\d+)", header)
    cells = int(stated[1]) if stated else math.prod(max(size - 1, 1) for size in sizes)
    corners = next((count for name, count in _CORNERS.items() if stated and name in header), 0)
    centred = _cell_variables(header)
    values = len(body.replace(b",", b" ").split())
    if not body or values < (variables - centred) * points + (centred + corners) * cells:
        raise EOFError


def _cell_variables(header: bytes) -> int:
    """How many variables a zone keeps on its cells. It lists them in ranges, as `[3-5,7]`, or gives a word for each."""
    count = 0
    for ranges in re.findall(rb"\[([-\d,\s]+)\]\s*=\s*CELLCENTERED", header):
        for first, last in re.findall(rb"(\d+)(?:\s*-\s*(\d+))?", ranges):
            count += int(last or first) - int(first) + 1
    return count or header.count(b"CELLCENTERED")


def _variables(head: bytes) -> int:
    """How many variables the file's header names."""
    names = re.search(rb"(?is)VARIABLES\s*=(.*?)(?=\n\s*(?:#|DATASETAUX|VARAUX|TITLE|FILETYPE|TEXT\b|GEOM)|\Z)", head)
    return len(_QUOTED.findall(names[1]) or names[1].replace(b",", b" ").split()) if names else 1
