"""CalculiX's results. Their reader sorts and merges blocks by their times, and gives 0 at nodes without a result.

A mode's time is its frequency, which may be another's too. So the reader is shown a copy whose times count the steps.
"""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from fem.formats import _scan, by_library
from fem.formats.raw import Fields, RawMesh

# A block begins with its time and its number of nodes in fixed columns, its name, and a line for each component.
_BLOCK = re.compile(
    rb"  100C.{6}(?P<time>.{12})(?P<count>.{12})(?P<rest>.*)\n -4 +(?P<name>\S+).*\n(?P<parts>( -5.*\n)*)"
)
_END = re.compile(rb"9999\s*$")
_TAIL = 100  # bytes that hold the last line
_NODE_IDS = "original_node_ids"
_DIGITS = {0: 5, 1: 10}  # of a node's number, by the code of a block of text
_BINARY = {2: "<f4", 3: "<f8"}  # the values, by the code of a binary block


@dataclass(frozen=True, eq=False)
class _Block:
    """The result `name` at one step. `nodes` are the numbers of those that have it."""

    name: str
    components: tuple[str, ...]
    nodes: np.ndarray | None  # None if all have it


def read(path: Path) -> RawMesh:
    data = bytearray(_scan.load(path))
    if not _END.search(data[-_TAIL:]):  # the reader takes a file that was cut short for a smaller one
        raise EOFError
    times, steps = _steps(data)
    for number, headers in enumerate(steps, 1):
        for header in headers:
            data[slice(*header.span("time"))] = b"%12.1f" % number
    raw = by_library.read(path, "calculix", bytes(data))
    if len(raw.steps) != len(steps):
        raise ValueError(f"its reader found {len(raw.steps)} of its {len(steps)} steps")
    blocks = [[_block(header, len(raw.points)) for header in headers] for headers in steps]

    def step(k: int) -> RawMesh:
        _, load = raw.steps[k]
        return _completed(load(), blocks[k])

    return replace(raw, steps=[(time, partial(step, k)) for k, time in enumerate(times)])


def _steps(data: bytearray) -> tuple[list[float], list[list[re.Match[bytes]]]]:
    """The times and the headers of each step's blocks. A step ends where the time changes or a name comes again."""
    times: list[float] = []
    steps: list[list[re.Match[bytes]]] = []
    for header in _BLOCK.finditer(bytes(data)):
        time = float(header["time"])
        if not steps or time != times[-1] or any(header["name"] == other["name"] for other in steps[-1]):
            times.append(time)
            steps.append([])
        steps[-1].append(header)
    return times, steps


def _block(header: re.Match[bytes], size: int) -> _Block:
    """What a header says, in a file of `size` nodes."""
    names = [line.split()[1].decode(errors="replace") for line in header["parts"].splitlines()]
    components = tuple(name for name in names if name != "ALL")  # which is computed, and not stored
    count = int(header["count"])
    nodes = None if count >= size else _nodes(header, count, len(components))
    return _Block(header["name"].decode(errors="replace"), components, nodes)


def _nodes(header: re.Match[bytes], count: int, width: int) -> np.ndarray:
    """The numbers of the `count` nodes of a block that has `width` components."""
    data = header.string
    code = int(header["rest"].split()[-1][-1:])
    if code in _BINARY:
        record = np.dtype([("node", "<i4"), ("values", _BINARY[code], (width,))])
        return np.frombuffer(data, record, count, header.end())["node"].copy()
    body = data[header.end() : data.index(b"\n -3", header.end() - 1)]
    return np.array(re.findall(rb"(?m)^ -1(.{%d})" % _DIGITS[code], body), "S10").astype(np.int64)


def _completed(raw: RawMesh, blocks: list[_Block]) -> RawMesh:
    """The step with the names of its components, and with the nodes masked that have no result."""
    data: Fields = dict(raw.point_data)
    for block in blocks:
        if block.nodes is None:
            continue
        absent = ~np.isin(data[_NODE_IDS](), block.nodes)
        for name, load in raw.point_data.items():
            if name == block.name or name.startswith(f"{block.name}_"):  # the reader adds STRESS_Mises and its like
                values = np.ma.array(load(), copy=True)
                values[absent] = np.ma.masked
                data[name] = partial(np.asanyarray, values)
    return replace(raw, point_data=data, components={block.name: block.components for block in blocks})
