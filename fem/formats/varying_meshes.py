"""A series whose samples are also kept as their files have them, since each may lie on a mesh of its own."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fem._cells import Block
from fem.formats import frames
from fem.formats.limits import check_room
from fem.formats.raw import RawMesh
from fem.formats.stored import Stored


def series(parts: Iterable[tuple[str, Stored]], count: int) -> Stored:
    """As `frames.series`, with the `pieces` if their meshes differ in any way. An error becomes a `misfit`."""
    named = _collected(parts, count)
    kept = [part for _, part in named]
    first = kept[0]
    for part in kept:
        if part.misfit:
            return _only_pieces(kept, part.misfit)
    try:
        whole = frames.series(named, count)
    except ValueError as error:
        return _only_pieces(kept, str(error))
    if not whole.moved and all(part.mesh is first.mesh and not part.pieces for part in kept):
        return whole
    recut = any(part.recut or _has_other_cells(part, first) for part in kept)
    return replace(whole, pieces=_all_pieces(kept), recut=recut)


def _collected(parts: Iterable[tuple[str, Stored]], count: int) -> list[tuple[str, Stored]]:
    """All the parts, if the first shows that memory holds `count` of them."""
    named: list[tuple[str, Stored]] = []
    for where, part in parts:
        if named:
            _, first = named[0]
            part = _sharing(part, first)
        else:
            check_room((count, *part.values.shape), part.values.itemsize)
        named.append((where, part))
    return named


def _only_pieces(parts: list[Stored], misfit: str) -> Stored:
    """Samples that cannot lie on one mesh. The values only count them."""
    pieces = _all_pieces(parts)
    origins = tuple(origin for piece in pieces for origin in piece.origins)
    return Stored(
        np.arange(len(pieces))[:, None],
        parts[0].name,
        samples_first=True,
        origins=origins if len(origins) == len(pieces) else (),
        mesh=parts[0].mesh,
        pieces=pieces,
        misfit=misfit,
    )


def pieces_of(stored: Stored) -> tuple[Stored, ...]:
    """Each sample alone."""
    if stored.pieces or len(stored.values) == 1:
        return stored.pieces or (stored,)
    return tuple(stored.take(slice(k, k + 1)) for k in range(len(stored.values)))


def _all_pieces(parts: list[Stored]) -> tuple[Stored, ...]:
    return tuple(piece for part in parts for piece in pieces_of(part))


def have_same_shape(a: RawMesh, b: RawMesh) -> bool:
    return np.array_equal(a.points, b.points) and _same_blocks(a.blocks, b.blocks)


def _sharing(part: Stored, first: Stored) -> Stored:
    """`part` with the first's places and mesh instead of equal ones, which would take more room than the values."""
    points = first.origins[0].points if first.origins else None
    same_mesh = part.mesh and first.mesh and are_equal(part.mesh, first.mesh)
    return replace(
        part,
        points=_shared(part.points, first.points),
        cells=_shared(part.cells, first.cells),
        ids=_shared(part.ids, first.ids),
        origins=tuple(replace(origin, points=_shared(origin.points, points)) for origin in part.origins),
        mesh=first.mesh if same_mesh else part.mesh,
    )


def _shared(own: np.ndarray | None, other: np.ndarray | None) -> np.ndarray | None:
    return other if own is not None and other is not None and np.array_equal(own, other) else own


def are_equal(a: RawMesh, b: RawMesh) -> bool:
    """Whether two meshes have the same shape, groups and cell data."""
    if not have_same_shape(a, b) or list(a.named) != list(b.named) or list(a.cell_data) != list(b.cell_data):
        return False
    if not all(_same_blocks(a.named[name], b.named[name]) for name in a.named):
        return False
    return all(np.array_equal(a.cell_data[name](), b.cell_data[name]()) for name in a.cell_data)


def _same_blocks(a: list[Block], b: list[Block]) -> bool:
    return len(a) == len(b) and all(x[0] == y[0] and np.array_equal(x[1], y[1]) for x, y in zip(a, b, strict=True))


def _has_other_cells(part: Stored, first: Stored) -> bool:
    """Whether it covers another region although it has all the first's points, as shapes cut from one grid do."""
    if part.cells is None or first.cells is None or not part.mesh or not first.mesh or part.cells is first.cells:
        return False
    if np.array_equal(part.cells, first.cells) or not part.cells.size or not first.cells.size:
        return False
    own = part.mesh.points[np.unique(part.cells)]
    theirs = first.mesh.points[np.unique(first.cells)]
    return bool((frames.nearest(own, theirs)[0] < 0).any() or (frames.nearest(theirs, own)[0] < 0).any())
