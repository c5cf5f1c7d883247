"""The meshes of a run: those that the user gives, and else the problem's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

import fem
from fem.files import PathLike
from keras_minn.checkpoint import fingerprint
from keras_minn.experiments.spec import Experiment, Level, Recipe

_STRAIGHT = 1e-3  # radians; a smaller bend is the rounding of a file's coordinates
_PERIOD = 100  # the length of the Kuramoto-Sivashinsky domain; its other axis is time


@dataclass(frozen=True)
class Given:
    """The user's meshes: of the domain, of each hidden level, and for the geodesic distance."""

    domain: fem.Mesh | None = None
    hidden: tuple[fem.Mesh, ...] = ()
    geodesic: fem.Mesh | None = None

    @classmethod
    def read(cls, domain: PathLike | None, hidden: Sequence[PathLike], geodesic: PathLike | None) -> Self:
        """Read those files that are named."""
        return cls(_read(domain), tuple(map(fem.Mesh.read, hidden)), _read(geodesic))

    def check(self, domain: fem.Mesh) -> None:
        """Refuse a hidden or geodesic mesh that cannot be of this domain."""
        others = [("hidden", mesh) for mesh in self.hidden]
        if self.geodesic:
            others.append(("geodesic", self.geodesic))
        for role, mesh in others:
            if not _same_box(mesh, domain):
                raise ValueError(
                    f"The {role} mesh spans {_span(mesh)}, but the domain spans {_span(domain)}. "
                    "Give meshes of one domain, in one unit; --mesh sets the domain."
                )

    def fingerprints(self) -> dict[str, Any]:
        """Return what a report records of the meshes."""
        return {
            "given_mesh": _fingerprint(self.domain),
            "given_hidden_meshes": [_fingerprint(mesh) for mesh in self.hidden] or None,
            "given_geodesic_mesh": _fingerprint(self.geodesic),
        }


NONE_GIVEN = Given()


def hidden_steps(experiment: Experiment) -> list[float]:
    """Return the steps of the levels that have a mesh of their own, in the order in which the network meets them."""
    steps = [layer.step for layer in experiment.layers if isinstance(layer, Level) and layer.step != 1]
    return list(dict.fromkeys(steps))


def level_space(experiment: Experiment, level: Level, problem: Any, given: Given) -> fem.FESpace | fem.NodeSet:
    """Return the output's kind of space, or a P0 one, on a coarser mesh. A user's mesh has no `h`: it is coarsened."""
    like = problem.output_space
    if given.hidden:
        mesh = given.hidden[hidden_steps(experiment).index(level.step)]
    elif experiment.h is not None:
        mesh = problem.default_mesh(level.step * experiment.h / experiment.refinement)
    else:
        return _coarsened(like, level.step, keep_corners=experiment.metric == "geodesic")
    return fem.FESpace(mesh, level.degree, like.components, like.bubble)


def metric_of(experiment: Experiment, recipe: Recipe, kind: Any, domain: fem.Mesh, given: Given) -> fem.distance.Metric:
    """Return the distance that `recipe` uses on the `domain` of a problem of this `kind`."""
    if experiment.metric == "euclidean":
        return fem.Euclidean()
    if experiment.metric == "periodic":
        return fem.Periodic((_PERIOD, None))
    if not recipe.centroids:
        return fem.Geodesic(given.geodesic or domain)
    if given.geodesic or experiment.h is None:  # a user's mesh cannot be made coarser, and serves as it is
        return fem.Geodesic(given.geodesic or domain, "centroids")
    return fem.Geodesic(kind.default_mesh(recipe.centroids), "centroids")


def _read(path: PathLike | None) -> fem.Mesh | None:
    return fem.Mesh.read(path) if path else None


def _coarsened(space: fem.FESpace, step: float, keep_corners: bool) -> fem.NodeSet:
    coarse = space.coarsen(step)
    if not keep_corners or space.mesh.points.shape[1] != 2:
        return coarse
    # Every mesh of a polygon, however coarse, has its corners. On a folded outline they are most of the nodes.
    return fem.NodeSet(np.unique(np.vstack([coarse.nodes, _corners(space.mesh)]), axis=0))


def _corners(mesh: fem.Mesh) -> np.ndarray:
    """Return the points at which a plane mesh's outline bends."""
    first, last = mesh.boundary_facets.T
    sides = mesh.points[last] - mesh.points[first]
    sides /= np.linalg.norm(sides, axis=1, keepdims=True)
    bends = np.zeros_like(mesh.points)
    np.add.at(bends, np.concatenate([first, last]), np.concatenate([sides, -sides]))
    return mesh.points[np.linalg.norm(bends, axis=1) > _STRAIGHT]


def _box(mesh: fem.Mesh) -> np.ndarray:
    return np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])


def _same_box(mesh: fem.Mesh, domain: fem.Mesh) -> bool:
    """Say whether the bounding boxes agree to within a cell, as those of two meshes of one domain do."""
    if mesh.points.shape[1] != domain.points.shape[1]:
        return False
    return bool(np.abs(_box(mesh) - _box(domain)).max() <= max(mesh.h, domain.h))


def _span(mesh: fem.Mesh) -> str:
    return " x ".join(f"[{low:.3g}, {high:.3g}]" for low, high in _box(mesh).T)


def _fingerprint(mesh: fem.Mesh | None) -> str | None:
    return None if mesh is None else fingerprint(mesh.points, mesh.cells)
