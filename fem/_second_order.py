"""Cells of second order as linear ones between all their nodes, so that each node is a vertex."""

from itertools import product

import numpy as np
from scipy import sparse

from fem import _topology
from fem._cells import CELLS, KINDS, Block, kind_of
from fem.formats import node_order, polytopes

# The pieces of a cell, by its nodes in VTK's order. A solid also has a core, left when its corners are cut off.
_PIECES: dict[str, tuple[str, list[tuple[int, ...]]]] = {
    "line3": ("line", [(0, 2), (2, 1)]),
    "triangle6": ("triangle", [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)]),
    "quad8": ("triangle", [(0, 4, 7), (1, 5, 4), (2, 6, 5), (3, 7, 6), (4, 5, 6), (4, 6, 7)]),
}
_WITH_CENTRES = ("quad9", "hexahedron27")


def is_second_order(block: Block) -> bool:
    """Whether these are cells of second order that can be split."""
    return _name(block) in node_order.SECOND_ORDER


def split(points: np.ndarray, blocks: list[Block]) -> tuple[list[Block], np.ndarray]:
    """The pieces of the cells, and for each the number of its cell, through the blocks."""
    pieces = []
    parents = []
    start = 0
    for name, rows in _ordered(points, blocks):
        kind, cells, owners = _pieces(points, name, rows)
        pieces.append((kind, cells))
        parents.append(start + owners)
        start += len(rows)
    return pieces, np.concatenate(parents)


def pieces_of_facets(
    points: np.ndarray, blocks: list[Block], vertices: np.ndarray, pieces: list[Block], named: dict[str, np.ndarray]
) -> dict[str, list[Block]]:
    """For each set of facets, the faces of the `pieces` that lie in them. `vertices` are those of the `points`."""
    between = _corners_of_nodes(_ordered(points, blocks), vertices)
    sizes = between.sum(axis=1)
    faces = [cells[:, face] for kind, cells in pieces for face in _topology.faces(kind)]
    found: dict[str, list[Block]] = {}
    for name, facets in named.items():
        shared = (between @ _incidence(facets, between.shape[1]).T).tocoo()
        within = shared.data == sizes[shared.row]  # a node lies in a facet that has all the corners that it is between
        lies_in = sparse.csr_array((within.astype(np.int64), (shared.row, shared.col)), shared.shape)
        is_touched = lies_in.sum(axis=1) > 0
        for rows in faces:
            near = rows[is_touched[rows].all(axis=1)]
            counts = (_incidence(near, len(points)) @ lies_in).tocoo()
            chosen = np.unique(counts.row[counts.data == rows.shape[1]])
            found.setdefault(name, []).append((("vertex", "line", "triangle", "quad")[rows.shape[1] - 1], near[chosen]))
    return found


def middles(points: np.ndarray, blocks: list[Block], vertices: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """For each facet its nodes after the corners, in VTK's order. They are -1 where the cells have none."""
    between = _corners_of_nodes(_ordered(points, blocks), vertices)
    sizes = between.sum(axis=1)
    width = facets.shape[1]
    wanted = [facets[:, [k, (k + 1) % width]] for k in range(width if width > 2 else 1)]
    if width == 4 and (sizes == width).any():  # the centre of a face
        wanted.append(facets)
    columns = []
    for corners in wanted:
        nodes = np.flatnonzero(sizes == corners.shape[1])
        found = _topology.find(between[nodes].indices.reshape(len(nodes), -1), corners)
        columns.append(np.where(found >= 0, nodes[found], -1))
    return np.column_stack(columns)


def _name(block: Block) -> str:
    """meshio's name of the cells, also for VTK's Lagrange cells."""
    return f"{kind_of(block[0])}{block[1].shape[1]}"


def _ordered(points: np.ndarray, blocks: list[Block]) -> list[Block]:
    solid = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return [node_order.for_vtk(solid, (_name(block), block[1])) for block in blocks]


def _pieces(points: np.ndarray, name: str, rows: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """The kind of the pieces of one block, their nodes, and the cell of each."""
    kind, pattern = _pattern(name)
    cells = rows[:, pattern].reshape(-1, KINDS[kind][1])
    owners = np.arange(len(rows)).repeat(len(pattern))
    if kind == "tetra":
        cores, of_cores = _cores(points, name, rows)
        cells = np.vstack([cells, cores])
        owners = np.concatenate([owners, of_cores])
    return kind, cells, owners


def _pattern(name: str) -> tuple[str, list[tuple[int, ...]]]:
    """The kind of a cell's pieces, and their nodes."""
    if name in _WITH_CENTRES:
        return kind_of(name), _halves(name)
    return _PIECES.get(name) or ("tetra", _corner_pieces(name))


def _halves(name: str) -> list[tuple[int, ...]]:
    """The cells that halve a quadrilateral or a hexahedron along each axis."""
    cell = CELLS[kind_of(name)]
    corners = node_order.corners_of_nodes(name)
    node_at = {tuple(2 * cell.vertices[each].mean(axis=0)): node for node, each in enumerate(corners)}
    return [tuple(node_at[tuple(x)] for x in cell.vertices + start) for start in product((0, 1), repeat=cell.dim)]


def _corner_pieces(name: str) -> list[tuple[int, ...]]:
    """Each corner of a solid with the middles of its three edges."""
    corners = node_order.corners_of_nodes(name)
    count = KINDS[kind_of(name)][1]
    return [tuple(node for node, own in enumerate(corners) if corner in own) for corner in range(count)]


def _cores(points: np.ndarray, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tetrahedra between the middles of the solids' edges, and the solid of each."""
    middle_of = {frozenset(own): node for node, own in enumerate(node_order.corners_of_nodes(name))}
    sides = [list(piece[1:]) for piece in _corner_pieces(name)]
    for face in _topology.faces(kind_of(name)):
        sides.append([middle_of[frozenset(edge)] for edge in zip(face, np.roll(face, -1), strict=True)])
    owners = np.arange(len(rows)).repeat(len(sides))
    sizes = np.tile([len(side) for side in sides], len(rows))
    return polytopes.tetrahedra(points, polytopes.Faces(owners, sizes, rows[:, np.concatenate(sides)].ravel()))


def _corners_of_nodes(blocks: list[Block], vertices: np.ndarray) -> sparse.csr_array:
    """A matrix with a 1 for each node and each of the vertices that it is, or lies between."""
    pairs = []
    for name, rows in blocks:
        for node, corners in enumerate(node_order.corners_of_nodes(name)):
            pairs += [np.stack([rows[:, node], vertices[rows[:, corner]]]) for corner in corners]
    nodes, ends = np.unique(np.hstack(pairs), axis=1)
    return sparse.csr_array((np.ones(len(nodes), np.int64), (nodes, ends)), (len(vertices), vertices.max() + 1))


def _incidence(rows: np.ndarray, size: int) -> sparse.csr_array:
    """A matrix with a 1 for each row and each of the `size` points that it lists."""
    starts = np.arange(len(rows) + 1) * rows.shape[1]
    return sparse.csr_array((np.ones(rows.size, np.int64), rows.ravel().copy(), starts), (len(rows), size))
