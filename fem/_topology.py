"""How cells share facets, and how other cells split into simplices."""

from itertools import combinations

import numpy as np

from fem._cells import CELLS, Cell

_TABLE_BITS = 22
_FACES = {
    "hexahedron": CELLS["hexahedron"].facets,
    "wedge": ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    "pyramid": ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
}


def facets_of(cell: Cell, cells: np.ndarray) -> np.ndarray:
    """Every cell's facets; row `c * len(cell.facets) + f` is facet `f` of cell `c`."""
    return cells[:, np.array(cell.facets)].reshape(-1, len(cell.facets[0]))


def labels(rows: np.ndarray) -> np.ndarray:
    """A number for each row, equal where rows hold the same vertices in any order."""
    rows = np.sort(rows, axis=1)
    size = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        if int(keys.max(initial=0)) >= 2**62 // size:  # the next column could overflow, so count the keys anew
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * size + column
    return np.unique(keys, return_inverse=True)[1]


def unshared(rows: np.ndarray) -> np.ndarray:
    """Indices of the rows that occur once."""
    label = labels(rows)
    return np.flatnonzero(np.bincount(label)[label] == 1)


def outer_facets(cell: Cell, cells: np.ndarray) -> np.ndarray:
    """The facets that belong to one cell only, in the order of `facets_of`."""
    of_corners = _marks(cells)
    keys = np.column_stack([sum(of_corners[corner] for corner in side) for side in cell.facets]).ravel()
    ordered = np.sort(keys)
    starts = np.r_[True, ordered[1:] != ordered[:-1], True]
    lone = ordered[starts[:-1] & starts[1:]]
    # A table of the keys' leading bits passes few others, and is far quicker than a search.
    table = np.zeros(2**_TABLE_BITS, bool)
    table[lone >> (64 - _TABLE_BITS)] = True
    likely = np.flatnonzero(table[keys >> (64 - _TABLE_BITS)])
    owners, sides = np.divmod(likely[np.isin(keys[likely], lone)], len(cell.facets))
    return cells[owners[:, None], np.array(cell.facets)[sides]]


def distinct(rows: np.ndarray) -> np.ndarray:
    """The index of the first of each set of rows with the same vertices."""
    keys = np.sort(_marks(rows).sum(axis=0))
    if (keys[1:] != keys[:-1]).all():
        return np.arange(len(rows))
    return np.sort(np.unique(labels(rows), return_index=True)[1])


def _marks(rows: np.ndarray) -> np.ndarray:
    """For each column, 64 random bits of each vertex. Two different sets have the same sum once in 2e19 times."""
    bits = np.random.default_rng(0).integers(2**64, size=int(rows.max(initial=0)) + 1, dtype=np.uint64)
    return bits[rows.T]


def find(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted row, the index of a row with the same vertices, or -1."""
    near = np.flatnonzero(np.isin(rows, wanted).all(axis=1))
    label = labels(np.vstack([rows[near], wanted]))
    where = np.full(len(label), -1)
    where[label[: len(near)]] = near
    return where[label[len(near) :]]


def are_facets(cell: Cell, cells: np.ndarray, sets: list[np.ndarray]) -> list[np.ndarray]:
    """For each set of rows, which are facets of `cells`. One search serves all, so many sets cost no more than one."""
    if not sets:
        return []
    wanted = np.vstack(sets)
    near = cells[np.isin(cells, wanted).any(axis=1)]
    is_facet = find(facets_of(cell, near), wanted) >= 0
    ends = np.cumsum([len(rows) for rows in sets])
    return np.split(is_facet, ends[:-1])


def faces(cell_type: str) -> tuple[tuple[int, ...], ...]:
    """The facets of any kind of cell that a file may hold, by its corners."""
    return _FACES.get(cell_type) or CELLS[cell_type].facets


def simplices(cell_type: str, cells: np.ndarray) -> np.ndarray:
    """The cells split into simplices."""
    return split(cell_type, cells)[0]


def split(cell_type: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split cells into simplices without new points, and say which cell each comes from.

    Each face and each cell is fanned out from its lowest-numbered vertex, so neighbours agree on
    the diagonal between them. Cells collapsed by a repeated vertex lose their empty pieces.
    """
    if cell_type == "quad":
        pieces = _lowest_first(cells)[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
        parents = np.arange(len(cells)).repeat(2)
    elif cell_type in _FACES:
        pieces, parents = _cones(_FACES[cell_type], cells)
    else:
        return cells, np.arange(len(cells))
    whole = ~repeats_vertex(pieces)
    return pieces[whole], parents[whole]


def _lowest_first(quads: np.ndarray) -> np.ndarray:
    """Quadrilaterals turned so that each starts at its lowest-numbered vertex."""
    turns = (quads.argmin(axis=1)[:, None] + np.arange(4)) % 4
    return np.take_along_axis(quads, turns, axis=1)


def _cones(cell_faces: tuple[tuple[int, ...], ...], cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tetrahedra from each solid's lowest-numbered vertex to the faces away from it, and the solid of each."""
    apexes = cells.min(axis=1)
    cones = []
    owners = []
    for face in cell_faces:
        away = np.flatnonzero((cells[:, face] != apexes[:, None]).all(axis=1))
        corners = cells[:, face][away]
        if len(face) == 4:
            corners = _lowest_first(corners)
            triangles = [corners[:, [0, 2, 3]], corners[:, :3]]
        else:
            triangles = [corners]
        for triangle in triangles:
            cones.append(np.column_stack([apexes[away], triangle]))
            owners.append(away)
    return np.vstack(cones), np.concatenate(owners)


def repeats_vertex(cells: np.ndarray) -> np.ndarray:
    """Which cells list a vertex twice."""
    repeats = np.zeros(len(cells), bool)
    for a, b in combinations(np.ascontiguousarray(cells.T), 2):
        repeats |= a == b
    return repeats
