"""A mesh as its file has it, and the index work that several formats share."""

import math
import re
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fem._cells import CELLS, KINDS, Block, kind_of
from fem.formats.limits import MOST_POINTS, check_size, total_memory

Fields = dict[str, Callable[[], np.ndarray]]  # decoded only when asked for, and masked where a field does not live
# The cells of higher order that meshio and VTK both know, in one node order. Of the others, corners are kept.
_WHOLE = ("line3", "triangle6", "quad8", "quad9", "tetra10", "hexahedron20", "hexahedron27", "polygon", "VTK_LAGRANGE")
_BYTES_A_POINT = 500  # less than cleaning takes
_LATE = 1e6  # from here on, twelve digits of a time no longer hold its millionths
_DENSE = 4  # numbers up to this many times their count are looked up in a table
_MOSTLY = 0.9  # the share of the cells that must show another order of corners
_ZERO = 1e-14  # of the largest coordinate and not of the extent, since that sets the rounding of a rotation
POLYGONS = {3: "triangle", 4: "quad"}  # by their numbers of corners
FACETS = {2: "line", **POLYGONS}
TELLING_CELLS = 20_000  # that suffice to tell one reading of a mesh from another
PART = 1 << 40  # ids of the k-th part are k * PART + the file's number, since each part may count from 1
GHOSTS = ("vtkGhostType", "vtkGhostLevels")
NODE_IDS = re.compile(r"(?i)(global|original|ansys)?[ _]?node[ _]?(ids?|labels?|num|numbers?)")
CELL_IDS = re.compile(r"(?i)(global|original|ansys)?[ _]?elem(ent)?[ _]?(ids?|labels?|num|numbers?)")
TENSOR_ORDER = {"quad": [0, 1, 3, 2], "pyramid": [0, 1, 3, 2, 4], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


class NoCells(ValueError):
    """A file has points only."""


@dataclass
class RawMesh:
    """Points, cells of any dimension, and named groups of cells. Cell data runs through all the blocks.

    The ids are the numbers that the file gives its points and cells, if it does. The pieces of a cell share its id.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    named: dict[str, list[Block]] = field(default_factory=dict)
    point_data: Fields = field(default_factory=dict)
    cell_data: Fields = field(default_factory=dict)
    point_ids: np.ndarray | None = None
    cell_ids: np.ndarray | None = None
    parts: tuple[str, ...] = ()  # their names
    faceted: bool = False  # a surface from CAD, which may hold flat triangles
    steps: Sequence[tuple[float, Callable[[], "RawMesh"]]] = ()  # with their times, if the file has several
    tags: dict[str, str] = field(default_factory=dict)  # the numbers of named groups
    components: dict[str, tuple[str, ...]] = field(default_factory=dict)  # their names, for some of the arrays
    remarks: dict[str, str] = field(default_factory=dict)  # warnings for whoever reads some of the arrays
    numbers: Fields = field(default_factory=dict)  # results that lie nowhere on the mesh
    check_steps: Callable[[], None] | None = None  # raises if any step but the first would be misread
    may_end_in_part: bool = False  # whether a run that crashes can leave a last step with only some of its fields

    @property
    def cell_count(self) -> int:
        return sum(len(rows) for _, rows in self.blocks)

    def with_cells(self, blocks: list[Block], parents: np.ndarray) -> "RawMesh":
        """The mesh with other cells, each of which is its cell in `parents`, or a piece of it."""
        data: Fields = {name: partial(_taken, load, parents) for name, load in self.cell_data.items()}
        ids = self.cell_ids[parents] if self.cell_ids is not None else None
        if ids is None and (parents[1:] == parents[:-1]).any():
            ids = parents + 1
        return replace(self, blocks=blocks, cell_data=data, cell_ids=ids)

    def add(self, cell_type: str, rows: np.ndarray, labels: np.ndarray | None = None) -> Block:
        """Append cells. Those with a label other than 0 also join the group of that name."""
        if not cell_type.startswith(_WHOLE):
            cell_type = kind_of(cell_type)
            rows = rows[:, : KINDS[cell_type][1]]
        self.blocks.append((cell_type, rows))
        if labels is not None:
            for label, chosen in groups(labels):
                if label:
                    self.name(str(label), (cell_type, rows[chosen]))
        return self.blocks[-1]

    def name(self, name: str, block: Block) -> None:
        self.named.setdefault(name, []).append(block)


def _taken(load: Callable[[], np.ndarray], rows: np.ndarray) -> np.ndarray:
    return load()[rows]


def at_step(name: str, step: int, time: float) -> str:
    """The name of a field's array at one of several steps."""
    return f"{name} @ step {step}, time {spelled_time(time)}"


def spelled_time(time: float) -> str:
    """A time without the noise of summed steps. A late one, such as a Unix timestamp, needs all its digits."""
    return f"{time:.12g}" if abs(time) < _LATE else repr(float(time)).removesuffix(".0")


def time_of(name: str) -> float | None:
    """The time in a name that `at_step` made."""
    match = re.search(r" @ step \d+, time ([-+.e\d]+)$", name)
    return float(match[1]) if match else None


class Numbering:
    """The places of the numbers that a file gives its nodes or elements, which may be sparse and in any order.

    A node may be defined again, if `points` shows it at the same place.
    """

    def __init__(self, numbers: np.ndarray, points: np.ndarray | None = None, what: str = "node") -> None:
        self._what = what
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        again = np.flatnonzero(self._sorted[1:] == self._sorted[:-1])
        if points is not None:
            again = again[(points[self._order[again]] != points[self._order[again + 1]]).any(axis=1)]
        if len(again):
            raise ValueError(f"it defines {what} {self._sorted[again[0]]} twice")
        # A table is several times faster than a search, where the numbers are dense enough for one.
        self._table = None
        if len(numbers) and self._sorted[0] >= 0 and self._sorted[-1] < _DENSE * len(numbers):
            self._table = np.zeros(self._sorted[-1] + 1, np.int64)
            self._table[self._sorted] = np.arange(len(numbers))

    def __call__(self, wanted: np.ndarray) -> np.ndarray:
        if not len(self._sorted) and wanted.size:
            raise ValueError(f"it has no {self._what}s")
        found = self._sorted.searchsorted(wanted) if self._table is None else self._table.take(wanted, mode="clip")
        absent = wanted[self._sorted.take(found, mode="clip") != wanted]
        if len(absent):
            raise ValueError(f"it refers to {self._what} {absent[0]}, which it does not define")
        return self._order[found]


def groups(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label with the places that have it."""
    order = np.argsort(labels, kind="stable")
    for start, stop in runs(labels[order]):
        yield int(labels[order[start]]), order[start:stop]


def runs(values: np.ndarray) -> Iterator[tuple[int, int]]:
    """The start and stop of each stretch of equal values."""
    starts = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist()] if len(values) else []
    return zip(starts, [*starts[1:], len(values)], strict=False)


def records(flat: np.ndarray, layout: Callable[[int, int, int], tuple[int, slice]]) -> Iterator[np.ndarray]:
    """Cut a list of records into tables.

    From a record's first three numbers, `layout` gives its width and the part that records like it have in common.
    """
    while len(flat):
        first_three = [*flat[:3].tolist(), 0, 0][:3]
        width, keys = layout(*first_three)
        if not keys.stop <= width <= len(flat):
            raise EOFError
        key = flat[keys]
        table = flat[: len(flat) // width * width].reshape(-1, width)
        count = 1
        while count < len(table):  # look ahead by doubling, so that short runs cost little
            other = (table[count : 2 * count + 16, keys] != key).any(axis=1)
            if other.any():
                count += int(other.argmax())
                break
            count += len(other)
        yield table[:count]
        flat = flat[count * width :]


def grid_size(shape: Sequence[int]) -> int:
    """The number of points of a structured grid, which a header of a few bytes can make as large as it likes."""
    size = check_size(math.prod(check_size(n, MOST_POINTS, "points") for n in shape), MOST_POINTS, "points")
    if size * _BYTES_A_POINT > total_memory():
        raise ValueError(f"its grid of {size:,} points does not fit in memory. Export a coarser one.")
    return size


def grid_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The points of a tensor grid, the first axis running fastest."""
    grid_size([len(axis) for axis in axes])
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, len(axes))


def structured(points: np.ndarray, shape: Sequence[int]) -> RawMesh:
    """The cells between points whose first index runs fastest."""
    if grid_size(shape) != len(points):
        raise ValueError(f"it has {len(points)} points for a grid of shape {tuple(shape)}")
    long = [n for n in shape if n > 1]
    if not long:
        return RawMesh(points)
    cell = CELLS[("line", "quad", "hexahedron")[len(long) - 1]]
    numbers = np.arange(len(points)).reshape(long[::-1])
    first = numbers[(slice(-1),) * len(long)]  # every point but the last along each axis begins a cell
    steps = cell.vertices.astype(np.int64) @ np.cumprod([1, *long[:-1]])
    return RawMesh(points, [(cell.name, first.reshape(-1, 1) + steps)])


def joined(pieces: Sequence[RawMesh], are_regions: bool = False) -> RawMesh:
    """Pieces one after another, with the data that all of them have. If they `are_regions`, with all their data."""
    pieces = [piece for piece in pieces if len(piece.points)]
    if len(pieces) < 2:
        return pieces[0] if pieces else RawMesh(np.empty((0, 3)))
    check_size(sum(len(piece.points) for piece in pieces), MOST_POINTS, "points")
    d = max(piece.points.shape[1] for piece in pieces)
    padded = [np.pad(piece.points, ((0, 0), (0, d - piece.points.shape[1]))) for piece in pieces]
    whole = RawMesh(np.vstack(padded))
    del padded
    start = 0
    for piece in pieces:
        for cell_type, rows in piece.blocks:
            if rows.size and not 0 <= rows.min() <= rows.max() < len(piece.points):
                raise ValueError("a cell refers to a point that its piece lacks")
            whole.blocks.append((cell_type, rows.astype(np.int64) + start))
        for name, blocks in piece.named.items():
            whole.named.setdefault(name, []).extend((t, rows.astype(np.int64) + start) for t, rows in blocks)
        whole.components |= piece.components
        whole.remarks |= piece.remarks
        start += len(piece.points)
    points = [len(piece.points) for piece in pieces]
    cells = [piece.cell_count for piece in pieces]
    whole.point_data = _common([piece.point_data for piece in pieces], points, are_regions)
    whole.cell_data = _common([piece.cell_data for piece in pieces], cells, are_regions)
    whole.point_ids = _in_parts([piece.point_ids for piece in pieces], points)
    whole.cell_ids = _in_parts([piece.cell_ids for piece in pieces], cells)
    whole.parts = tuple(name for piece in pieces for name in piece.parts)
    return whole


def with_ids(raw: RawMesh) -> RawMesh:
    """The mesh with the ids that its file keeps among its fields, as converters and our predictions do."""
    if (point_ids := _ids_among(raw.point_data, NODE_IDS, len(raw.points))) is not None:
        raw.point_ids = point_ids
    if (cell_ids := _ids_among(raw.cell_data, CELL_IDS, raw.cell_count)) is not None:
        raw.cell_ids = cell_ids
    return raw


def _ids_among(data: Fields, pattern: re.Pattern[str], count: int) -> np.ndarray | None:
    """The first array with a name like `pattern`, if it holds `count` integers."""
    name = next(filter(pattern.fullmatch, data), None)
    if name is None:
        return None
    ids = data[name]()
    return ids.astype(np.int64).ravel() if ids.dtype.kind in "iu" and ids.size == count else None


def _common(parts: list[Fields], sizes: list[int], every: bool) -> Fields:
    """The arrays that all parts have, or else `every` one, joined. A part without flags of ghosts has no ghosts."""

    def load(name: str) -> np.ndarray:
        if name in GHOSTS:
            return np.concatenate([part[name]().ravel() if name in part else np.zeros(size) for part, size in filled])
        arrays = {i: part[name]() for i, (part, _) in enumerate(filled) if name in part}
        shape = next(iter(arrays.values())).shape[1:]
        whole = [arrays[i] if i in arrays else np.ma.masked_all((size, *shape)) for i, (_, size) in enumerate(filled)]
        return np.ma.concatenate(whole) if any(map(np.ma.isMaskedArray, whole)) else np.concatenate(whole)

    filled = [(part, size) for part, size in zip(parts, sizes, strict=True) if size]
    names = dict.fromkeys(name for part, _ in filled for name in part)
    return {n: partial(load, n) for n in names if every or n in GHOSTS or all(n in part for part, _ in filled)}


def _in_parts(ids: list[np.ndarray | None], sizes: list[int]) -> np.ndarray | None:
    """The ids of several parts, each moved up by a multiple of `PART`. A part without ids counts from 1."""
    if all(each is None for each in ids):
        return None
    found = []
    start = 0
    for each, size in zip(ids, sizes, strict=True):
        found.append(start + (np.arange(1, size + 1) if each is None else each.astype(np.int64)))
        start = (int(found[-1].max(initial=start)) // PART + 1) * PART
    return np.concatenate(found)


def in_vtk_order(points: np.ndarray, kind: str, rows: np.ndarray) -> np.ndarray:
    """Quadrilaterals and hexahedra in VTK's order, if they are listed row by row like a grid."""
    if kind not in TENSOR_ORDER or not rows.size or not 0 <= rows.min() <= rows.max() < len(points):
        return rows
    a, b, c, d = points[rows[:TELLING_CELLS, :4]].transpose(1, 0, 2)
    crossed = np.einsum("ij,ij->i", b - a, c - d) < 0  # opposite edges run the same way in VTK's order
    return rows[:, TENSOR_ORDER[kind]] if crossed.mean() > _MOSTLY else rows


def flatten(points: np.ndarray, dim: int) -> np.ndarray:
    """Drop the last coordinates where they are zero: most formats store three."""
    while points.ndim == 2 and points.shape[1] > dim and len(points):
        size = np.abs(points[np.isfinite(points)]).max(initial=0)
        if not (np.abs(points[:, -1]) <= _ZERO * size).all():
            break
        points = points[:, :-1]
    return points


def corner_blocks(blocks: Sequence[Block], size: int) -> tuple[list[Block], list[np.ndarray]]:
    """The corners of the cells of each type, with the cells' numbers through the blocks."""
    alike: dict[tuple[str, tuple[int, ...]], list[int]] = {}  # mixed cells may change type at every row
    for i, (cell_type, cells) in enumerate(blocks):
        alike.setdefault((cell_type, cells.shape[1:]), []).append(i)
    block_of = np.repeat(np.arange(len(blocks)), [len(cells) for _, cells in blocks])
    corners = []
    numbers = []
    for (cell_type, _), members in alike.items():
        cells = np.concatenate([blocks[i][1] for i in members])
        kind = kind_of(cell_type)
        if kind == "polygon":
            sides = len(cells[0])
            if sides not in POLYGONS:
                raise ValueError(f"polygons of {sides} sides are not supported. Export triangles.")
            kind = POLYGONS[sides]
        if cells.ndim != 2 or cells.shape[1] < KINDS[kind][1]:
            raise ValueError(f"its {cell_type} cells lack vertices, so it may be cut short. Export it again.")
        if not 0 <= cells.min() <= cells.max() < size:
            raise ValueError(
                f"its {cell_type} cells refer to points {cells.min()} to {cells.max()}, "
                f"but the points are numbered 0 to {size - 1}. Export it again."
            )
        corners.append((kind, cells[:, : KINDS[kind][1]].astype(np.int64)))
        numbers.append(np.flatnonzero(np.isin(block_of, members)))
    return corners, numbers


def writable_blocks(mesh: RawMesh, known: Container[str]) -> list[Block]:
    """The cells, reduced to their corners where a format does not know their type."""
    return [block if block[0] in known else corner_blocks([block], len(mesh.points))[0][0] for block in mesh.blocks]
