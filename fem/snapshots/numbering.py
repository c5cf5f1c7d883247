"""Matching a table's node or element numbers to those of the mesh's file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem.formats import frames
from fem.formats.names import listed
from fem.formats.raw import PART
from fem.mesh import Mesh
from fem.snapshots import naming
from fem.snapshots.sites import Sites, degrees, of_source


def of_file(mesh: Mesh, degree: int) -> np.ndarray:
    """The number of each point, or of each cell of the highest dimension."""
    return _all_of_file(mesh, degree)[: _count(mesh, degree)]


def _count(mesh: Mesh, degree: int) -> int:
    return mesh.source_size if degree else mesh.source_cell_count


def _own_numbers(mesh: Mesh, degree: int) -> np.ndarray | None:
    """The numbers that the mesh's file gives its points or cells, unless it merely counts them."""
    return mesh.source_ids.points if degree else mesh.source_ids.cells


def _all_of_file(mesh: Mesh, degree: int) -> np.ndarray:
    own = _own_numbers(mesh, degree)
    return np.arange(1, 1 + _count(mesh, degree)) if own is None else own


def in_parts(mesh: Mesh, ids: np.ndarray, parts: Sequence[str]) -> np.ndarray:
    """Numbers that each count within a named part, as the mesh's own do."""
    known = [name.upper() for name in mesh.source_ids.parts]
    if not known:
        return ids
    names, which = np.unique(np.char.upper(parts), return_inverse=True)
    places = []
    for name in map(str, names):
        # Abaqus calls a region PART.REGION, and the nodes outside all parts ASSEMBLY.
        part = name
        if name not in known:
            part = "" if name == "ASSEMBLY" else name.partition(".")[0]
        if part not in known:
            raise ValueError(f"it lists the part {name!r}, and the mesh has {listed(known)}. Give the same model.")
        places.append(known.index(part))
    return ids + PART * np.array(places)[which]


def locate(mesh: Mesh, ids: np.ndarray, on_cells: bool | None) -> Sites:
    """The sites of a table's rows, which have these numbers."""
    errors = []
    for degree in degrees(on_cells):
        try:
            return _sites(mesh, ids, degree)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def is_rising(mesh: Mesh, degree: int) -> bool:
    """Whether the file's order is that of its numbers, so that a table that is numbered otherwise has one reading."""
    return bool((np.diff(of_file(mesh, degree)) >= 0).all())


def is_plain(mesh: Mesh, ids: np.ndarray, degree: int) -> bool:
    """Whether neither the table nor the mesh does more than count."""
    return _own_numbers(mesh, degree) is None and ids.min() in (0, 1) and naming.counts(ids)


def _sites(mesh: Mesh, ids: np.ndarray, degree: int) -> Sites:
    source = of_source(mesh, degree)
    row = _rows_of_source(mesh, ids, source)
    places = mesh.source_points if degree else frames.centres(mesh.source_points, mesh.source_blocks)
    points = np.zeros((len(ids), places.shape[1]))
    present = np.flatnonzero(row >= 0)[::-1]  # backwards, so that the first place of a number stays
    points[row[present]] = places[present]
    between = np.setdiff1d(row[source.between], [-1])
    return replace(source, count=len(ids), sites=row[source.sites], between=between, points=points)


def _rows_of_source(mesh: Mesh, ids: np.ndarray, source: Sites) -> np.ndarray:
    """For each point or cell of the mesh's file its row among `ids`, or -1 if the mesh does not need it."""
    what = "node" if source.degree else "element"
    every = _all_of_file(mesh, source.degree)
    if ids.max() < PART:  # the table names no parts
        used = np.unique(every[source.sites]) % PART
        if mesh.source_ids.parts and len(np.unique(used)) < len(used):
            raise ValueError(f"the mesh's parts each count their {what}s anew, and no column `Part` tells them apart")
        every = every % PART
    if (unknown := np.setdiff1d(ids, every)).size:
        raise ValueError(f"they list {what} {unknown[0] % PART}, which the mesh's file lacks ({len(unknown):,} in all)")
    own = every[: source.count]
    order = np.argsort(ids, kind="stable")
    row = order.take(ids[order].searchsorted(own), mode="clip")
    row[ids[row] != own] = -1
    if (lost := source.sites[row[source.sites] < 0]).size:
        raise ValueError(f"they lack {what} {own[lost[0]] % PART} of the mesh ({len(np.unique(own[lost])):,} in all)")
    return row
