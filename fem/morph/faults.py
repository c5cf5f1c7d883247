"""Whether a morph can be trusted, and in words why not."""

from collections import Counter
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from fem.morph.nearest import Nearest
from fem.morph.simplices import oriented_measures, spacings
from fem.morph.walls import Walls

_MOST_FOLDED = 0.005  # of the cells: a few slivers at a wall spoil no field
_WIDEST_GAP = 0.5  # of the size of the cells there


class Code(StrEnum):
    PIECES = "pieces"  # holes or parts come and go
    MISFIT = "misfit"
    FOLDED = "folded"
    ROUGH = "rough"  # a field changes from node to node
    COST = "cost"
    KIND = "kind"


@dataclass(frozen=True)
class Fault:
    """Programs branch on the `code`, and people read the `reason`, which is a clause."""

    code: Code
    reason: str


class Unmorphable(Exception):
    """No one mesh can be morphed onto these shapes."""

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault)
        self.fault = fault

    def __str__(self) -> str:
        return self.fault.reason


def of_pieces(reference: Walls, shape: Walls) -> Fault | None:
    """The fault of a shape whose walls are not in as many pieces as the reference's."""
    expected = Counter(piece.wall for piece in reference.pieces)
    found = Counter(piece.wall for piece in shape.pieces)
    for wall in expected | found:
        if found[wall] != expected[wall]:
            reason = f"the number of separate {wall} is {found[wall]}, and in the reference mesh {expected[wall]}"
            return Fault(Code.PIECES, reason)
    return None


def of_points(reference: Walls, points: np.ndarray, shape: Walls) -> Fault | None:
    """The fault of a morph that puts the reference's vertices at these `points`."""
    gap, where = widest_gap(reference, points, shape)
    if gap > _WIDEST_GAP:
        place = ", ".join(f"{each:.4g}" for each in where)
        return Fault(Code.MISFIT, f"the morphed mesh misses the shape by {gap:.1f} cells near ({place})")
    folded = folded_share(reference.mesh.points, points, reference.mesh.cells)
    if folded > _MOST_FOLDED:
        return Fault(Code.FOLDED, f"{folded:.1%} of the morphed mesh's cells fold over")
    return None


def folded_share(before: np.ndarray, after: np.ndarray, cells: np.ndarray) -> float:
    """The share of the cells that turn over as their points move."""
    agreement = np.einsum("cd,cd->c", oriented_measures(before[cells]), oriented_measures(after[cells]))
    return float(np.mean(agreement <= 0))


def widest_gap(reference: Walls, points: np.ndarray, shape: Walls) -> tuple[float, np.ndarray]:
    """How far a vertex of either mesh's walls lies from the other's at most, in the shape's cells, and where."""
    sizes = spacings(shape.mesh)
    theirs = np.unique(shape.facets)
    missed = Nearest(points[reference.facets])(shape.mesh.points[theirs])
    own = np.unique(reference.facets)
    astray = Nearest(shape.mesh.points[shape.facets])(points[own])
    gaps = np.r_[missed.gaps / sizes[theirs], astray.gaps / sizes[shape.facets[astray.simplices]].mean(axis=1)]
    places = np.vstack([shape.mesh.points[theirs], points[own]])
    return float(gaps.max()), places[gaps.argmax()]
