"""A series whose samples are also kept as their files have them, since each may lie on a mesh of its own."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from fem._cells import Block
from fem.formats import frames
from fem.formats.limits import check_room
from fem.formats.raw import RawMesh
from fem.formats.stored import Stored


def series(parts: Iterable[tuple[str, Stored]], count: int) -> Stored:
    """As `frames.series`, with the `pieces` if their meshes differ in any way. An error becomes a `misfit`."""
    kept: list[tuple[str, Stored]] = []
    for where, part in parts:
        if not kept:
            check_room((count, *part.values.shape), part.values.itemsize)
        kept.append((where, _sharing(part, kept[0][1]) if kept else part))
    first = kept[0][1]
    misfit = next((part.misfit for _, part in kept if part.misfit), "")
    if not misfit:
        try:
            whole = frames.series(kept, count)
        except ValueError as error:
            misfit = str(error)
        else:
            if not whole.moved and all(part.mesh is first.mesh and not part.pieces for _, part in kept):
                return whole
            recut = any(part.recut or _has_other_cells(part, first) for _, part in kept)
            return replace(whole, pieces=_all_pieces(kept), recut=recut)
    pieces = _all_pieces(kept)
    origins = tuple(origin for piece in pieces for origin in piece.origins)
    counted = Stored(np.arange(len(pieces))[:, None], first.name, True, mesh=first.mesh, pieces=pieces, misfit=misfit)
    return replace(counted, origins=origins * (len(origins) == len(pieces)))


def pieces_of(stored: Stored) -> tuple[Stored, ...]:
    """Each sample alone."""
    if stored.pieces or len(stored.values) == 1:
        return stored.pieces or (stored,)
    return tuple(stored.take(slice(k, k + 1)) for k in range(len(stored.values)))


def _all_pieces(parts: list[tuple[str, Stored]]) -> tuple[Stored, ...]:
    return tuple(piece for _, part in parts for piece in pieces_of(part))


def have_same_shape(a: RawMesh, b: RawMesh) -> bool:
    return np.array_equal(a.points, b.points) and _same_blocks(a.blocks, b.blocks)


def _sharing(part: Stored, first: Stored) -> Stored:
    """With the first part's places and mesh instead of equal ones, which would take more room than the values."""

    def shared(own: Any, other: Any) -> Any:
        return other if own is not None and other is not None and np.array_equal(own, other) else own

    places = {name: shared(getattr(part, name), getattr(first, name)) for name in ("points", "cells", "ids")}
    points = first.origins[0].points if first.origins else None
    origins = tuple(replace(origin, points=shared(origin.points, points)) for origin in part.origins)
    mesh = first.mesh if part.mesh and first.mesh and _are_equal(part.mesh, first.mesh) else part.mesh
    return replace(part, mesh=mesh, origins=origins, **places)


def _are_equal(a: RawMesh, b: RawMesh) -> bool:
    return (
        have_same_shape(a, b)
        and (list(a.named), list(a.cell_data)) == (list(b.named), list(b.cell_data))
        and all(_same_blocks(a.named[name], b.named[name]) for name in a.named)
        and all(np.array_equal(a.cell_data[name](), b.cell_data[name]()) for name in a.cell_data)
    )


def _same_blocks(a: list[Block], b: list[Block]) -> bool:
    return len(a) == len(b) and all(x[0] == y[0] and np.array_equal(x[1], y[1]) for x, y in zip(a, b, strict=True))


def _has_other_cells(part: Stored, first: Stored) -> bool:
    """Whether it covers another region although it has all the first's points, as shapes cut from one grid do."""
    if part.cells is None or first.cells is None or not part.mesh or not first.mesh or part.cells is first.cells:
        return False
    if np.array_equal(part.cells, first.cells) or not part.cells.size or not first.cells.size:
        return False
    own, theirs = part.mesh.points[np.unique(part.cells)], first.mesh.points[np.unique(first.cells)]
    return bool((frames.nearest(own, theirs)[0] < 0).any() or (frames.nearest(theirs, own)[0] < 0).any())
