"""Move the points of a reference mesh so that it takes the shape of another mesh.

The reference is an elastic body, stiffer in its small cells so that they keep their form. Springs pull each vertex of
its walls to the nearest point of the other mesh's walls, but only along the normal, so that it can slide. Nearness
counts the normal as well as the position: a wall finds the one that faces its own way, and a fillet finds the fillet.
The springs start soft and end stiff.

They act along the reference's own normals, so the matrices are the same for all shapes and are factored once. The
result depends on the shape alone, and not on which shapes came before.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from fem.distance._simplices import barycentric_gradients
from fem.mesh import Mesh
from fem.morph import faults
from fem.morph.faults import Fault
from fem.morph.nearest import Nearest
from fem.morph.walls import Walls, box_of


@dataclass(frozen=True)
class _Stage:
    """So many `rounds` of search and solution.

    Attributes:
        stiffness: of the springs, over that of the body at their vertex.
        reach: the distance that counts as much as a radian between normals, over the size of the wall's piece.
        settles: whether the body forgets its strain after each round, so that the springs close their gaps.
    """

    stiffness: float
    reach: float
    rounds: int
    settles: bool = False


_SOFT, _STIFF = 0.3, 100.0
_APPROACH = _Stage(_SOFT, 0.3, 3)
_FINISH = _Stage(_STIFF, 0.003, 2, settles=True)
_ROUNDS = 8  # between those two
# The first keeps fillets and holes on their counterparts best. The second suits walls that turn from shape to shape.
REACHES = 0.7, 0.05
_BULK = 1.0  # the resistance to a change of volume, over that to any other strain
_ANCHOR = 1e-9  # of a vertex's stiffness: holds the motions that no wall does, such as a disk's turning
_APART = 10.0  # sizes of the mesh, between the pieces in the space that is searched
_THIN = 1e-3  # of a box's longest side: a shorter side is not stretched
_SAME_NORMAL = 1e-3


@dataclass(frozen=True, eq=False)
class Morph:
    """The `points` of the reference on another shape, and the `fault` if they cannot be trusted."""

    points: np.ndarray
    fault: Fault | None = None


class Registration:
    """Morphs a `reference` of simplices. Its named boundaries and regions land on those of the same names.

    `reach` says how much the normals count in the main stage.
    """

    def __init__(self, reference: Mesh, reach: float = REACHES[0]) -> None:
        self.reference = reference
        self._stages = _APPROACH, _Stage(_STIFF, reach, _ROUNDS), _FINISH
        self._walls = walls = self._walls_of(reference)
        self._sizes = np.linalg.norm(walls.boxes[:, 1] - walls.boxes[:, 0], axis=1)
        self._body = _elasticity(reference)
        self._attach_springs()
        self._solvers = {stiffness: self._factored(stiffness) for stiffness in (_SOFT, _STIFF)}

    def __call__(self, mesh: Mesh) -> Morph:
        walls = self._walls_of(mesh)
        whole = box_of(self.reference.points), box_of(mesh.points)
        rest = _stretched(self.reference.points, *whole)
        partners = _partners(self._walls, walls, _stretched(self._walls.boxes, *whole))
        own_partners = partners[self._pieces]
        is_held = (own_partners >= 0)[:, None]

        boxes = self._walls.boxes[self._pieces].swapaxes(0, 1), walls.boxes[own_partners].swapaxes(0, 1)
        goals = _stretched(self.reference.points[self._vertices], *boxes)
        points = self._pulled(rest, np.where(is_held, goals, rest[self._vertices]), _STIFF)

        corners = mesh.points[walls.facets]
        sizes = np.zeros(len(walls.pieces))
        sizes[partners[partners >= 0]] = self._sizes[partners >= 0]
        apart = _APART * np.ptp(mesh.points, axis=0).max()
        for stage in self._stages:
            reaches = stage.reach * sizes
            pieces = np.broadcast_to(walls.piece_of[:, None], walls.facets.shape)
            nearest = Nearest(_lifted(corners, walls.corner_normals, pieces, reaches, apart))
            for _ in range(stage.rounds):
                held = points[self._vertices]
                goals = nearest(_lifted(held, self._normals, own_partners, reaches, apart)).of(corners)
                start = points if stage.settles else rest
                points = self._pulled(start, np.where(is_held, goals, held), stage.stiffness)
        fault = faults.of_pieces(self._walls, walls) or faults.of_points(self._walls, points, walls)
        return Morph(points, fault)

    def across_walls(self, moves: np.ndarray) -> np.ndarray:
        """Of some moves of the reference's points, the parts that change its shape: those along the walls' normals."""
        return np.einsum("...pd,pd->...p", moves[..., self._vertices, :], self._normals)

    def _walls_of(self, mesh: Mesh) -> Walls:
        return Walls(mesh, list(self.reference.boundaries), list(self.reference.regions))

    def _attach_springs(self) -> None:
        """One for each vertex of the walls and each smooth wall that meets there. It acts along its facets' normals."""
        walls = self._walls
        width = walls.facets.shape[1]
        axes = walls.normals.shape[1]
        vertices = walls.facets.ravel()
        pieces = np.repeat(walls.piece_of, width)
        normals = walls.corner_normals.reshape(-1, axes)
        keys = np.column_stack([vertices, pieces, np.round(normals / _SAME_NORMAL).astype(int)])
        _, first, spring_of, counts = np.unique(keys, True, True, True, axis=0)
        self._vertices = vertices[first]
        self._pieces = pieces[first]
        self._normals = normals[first]

        facet_normals = np.repeat(walls.normals, width, axis=0)
        blocks = np.zeros((len(first), axes, axes))
        np.add.at(blocks, spring_of.ravel(), facet_normals[:, :, None] * facet_normals[:, None, :])
        at_vertices = self._body.diagonal().reshape(-1, axes).mean(axis=1)
        blocks *= (at_vertices[self._vertices] / counts)[:, None, None]
        rows = np.arange(len(first) + 1)
        shape = len(first) * axes, self._body.shape[0]
        self._forces = sparse.csr_array(sparse.bsr_array((blocks, self._vertices, rows), shape).T)
        identities = np.broadcast_to(np.eye(axes), blocks.shape)
        self._springs = self._forces @ sparse.bsr_array((identities, self._vertices, rows), shape)

    def _factored(self, stiffness: float) -> "scipy.sparse.linalg.SuperLU":
        matrix = self._body + stiffness * self._springs + sparse.diags_array(_ANCHOR * self._body.diagonal())
        options = {"SymmetricMode": True}
        return scipy.sparse.linalg.splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options=options)

    def _pulled(self, rest: np.ndarray, goals: np.ndarray, stiffness: float) -> np.ndarray:
        """The points of a body that is unstrained at `rest`, with its springs fixed at the `goals`."""
        forces = stiffness * (self._forces @ (goals - rest[self._vertices]).ravel())
        return rest + self._solvers[stiffness].solve(forces).reshape(rest.shape)


def _elasticity(mesh: Mesh) -> sparse.csr_array:
    """The matrix of `|grad u|^2 + _BULK (div u)^2`, summed over the cells without their measures as weights."""
    count, axes = mesh.points.shape
    slopes = barycentric_gradients(mesh.points[mesh.cells]) * mesh.h
    cells = np.repeat(np.arange(len(mesh.cells)), mesh.cells.shape[1])
    shape = len(mesh.cells), count
    places = cells, mesh.cells.ravel()
    derivatives = [sparse.csr_array((slopes[..., axis].ravel(), places), shape) for axis in range(axes)]
    gradient = sparse.vstack(derivatives)
    units = np.eye(axes)
    by_axis = [sparse.kron(each, units[[axis]], "csr") for axis, each in enumerate(derivatives)]
    divergence = sum(by_axis[1:], by_axis[0])
    return sparse.csr_array(sparse.kron(gradient.T @ gradient, units, "csr") + _BULK * divergence.T @ divergence)


def _stretched(points: np.ndarray, box: np.ndarray, onto: np.ndarray) -> np.ndarray:
    """The points under the map that takes one box onto another. Each is its low and its high corner."""
    sides = box[1] - box[0]
    is_thin = sides <= _THIN * sides.max(axis=-1, keepdims=True)
    factors = np.where(is_thin, 1, (onto[1] - onto[0]) / np.where(is_thin, 1, sides))
    return (points - box.mean(axis=0)) * factors + onto.mean(axis=0)


def _partners(own: Walls, other: Walls, boxes: np.ndarray) -> np.ndarray:
    """For each of the `own` pieces, which are expected in these `boxes`, its counterpart's place, or -1."""
    partners = np.full(len(own.pieces), -1)
    for wall in Counter(piece.wall for piece in own.pieces):
        rows = _places(own, wall)
        columns = _places(other, wall)
        costs = ((boxes[rows, None] - other.boxes[columns]) ** 2).sum(axis=(2, 3))
        found, counterparts = scipy.optimize.linear_sum_assignment(costs)
        partners[rows[found]] = columns[counterparts]
    return partners


def _places(walls: Walls, wall: str) -> np.ndarray:
    return np.flatnonzero([piece.wall == wall for piece in walls.pieces])


def _lifted(
    points: np.ndarray, normals: np.ndarray, pieces: np.ndarray, reaches: np.ndarray, apart: float
) -> np.ndarray:
    """Coordinates in which points are near if they are so in space, face the same way, and lie on the same piece."""
    return np.concatenate([points, reaches[pieces, None] * normals, apart * pieces[..., None]], axis=-1)
