"""A small likeness of one output in all runs, whose size depends on neither the mesh nor the number of steps."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from fem import Mesh
from fem.samples import Sample, Variable

_SITES = 500
_CELLS = 3000  # of a shape, that its local means are taken over
_STEPS = 6
_COLUMNS = 32  # random projections, which keep the distances between runs to about an eighth
_PROBES = {1: 12, 2: 5, 3: 3}  # along each axis of a shape's box, by the number of axes
_LARGEST = 1e100  # whose square does not overflow
_OFFSET = 5.0  # a level this many times what varies about it is an offset, as 101,325 Pa is
_STEADY_END = 0.01  # of the other end's scatter: an end of the values that varies less is a level such as 293 K
_MOST_SHORT = 0.2  # the share of runs that may end before the last step that is compared


@dataclass(frozen=True, eq=False)
class Sketch:
    """A row for each run. Any offset is taken out.

    Attributes:
        values: a few linear measures of the run.
        sizes: its root mean square.
        spans: how far its values reach: from the least to the greatest, or for one number from zero.
        still: whether it has one value everywhere and at all times, or is the number zero.
        whole: whether it lasts until the last of the steps that are compared.
    """

    values: np.ndarray
    sizes: np.ndarray
    spans: np.ndarray
    still: np.ndarray
    whole: np.ndarray

    @classmethod
    def of(cls, runs: list[Sample], number: int, variable: Variable) -> Self:
        """The sketch of the output with this `number`."""
        outputs = [run.outputs[number] for run in runs]
        reached = np.array([len(run.times) if variable.has_steps and run.times is not None else 1 for run in runs])
        compared = int(np.quantile(reached, _MOST_SHORT, method="lower"))
        steps = np.unique(np.linspace(compared - 1, 0, _STEPS, endpoint=False).round().astype(int))
        ends = np.array([(values.min(), values.max()) for values in outputs], np.float64)
        lows, highs = (ends / (np.abs(ends).max(axis=1, keepdims=True) / _LARGEST).clip(min=1)).T
        is_lone_number = outputs[0].size == 1
        offset = 0.0 if is_lone_number else _offset(lows, highs, variable.has_steps)

        rows = []
        sizes = []
        for run, values in zip(runs, outputs, strict=True):
            if variable.is_field and variable.space is None:
                assert run.mesh is not None
                found = summary(values[steps], run.mesh, variable.degree, offset)
            else:
                found = _sampled(values, steps, offset)
            rows.append(_projected(found.values))
            sizes.append(found.size)
        spans = np.abs(highs - offset) if is_lone_number else highs - lows
        still = highs == 0 if is_lone_number else spans == 0
        return cls(np.array(rows), np.array(sizes), spans, still, reached >= compared)

    def take(self, rows: np.ndarray) -> "Sketch":
        return Sketch(self.values[rows], self.sizes[rows], self.spans[rows], self.still[rows], self.whole[rows])

    @property
    def patterns(self) -> np.ndarray:
        """The values without their size."""
        return self.values / np.where(self.sizes > 0, self.sizes, 1)[:, None]


class Summary(NamedTuple):
    """Some linear measures of one run, whose length is about its `size`: its root mean square."""

    values: np.ndarray
    size: float


def summary(values: np.ndarray, mesh: Mesh, degree: int | None, offset: float = 0.0) -> Summary:
    """The means of `(steps, sites, components)` values round fixed places in the shape's box. Any mesh has those."""
    cells = spread_over(len(mesh.cells), _CELLS)
    corners = mesh.cells[cells]
    in_cells = _free_of(values[:, corners], offset).mean(axis=2) if degree else _free_of(values[:, cells], offset)
    weights = mesh.cell_measures[cells] / mesh.cell_measures[cells].sum()
    size = np.sqrt(weights @ np.mean(in_cells**2, axis=(0, 2)))

    extent = np.ptp(mesh.points, axis=0)
    centres = (mesh.points[corners].mean(axis=1) - mesh.points.min(axis=0)) / np.where(extent > 0, extent, 1)
    count = _PROBES[len(extent)]
    probes = np.array(list(product((np.arange(count) + 0.5) / count, repeat=len(extent))))
    nearness = weights * np.exp(-2 * count**2 * cdist(probes, centres, "sqeuclidean"))
    # A place outside the shape counts for little.
    shares = nearness.sum(axis=1, keepdims=True) + np.finfo(float).tiny
    means = (nearness / np.sqrt(shares * shares.sum())) @ in_cells
    return Summary(means.ravel() / np.sqrt(len(values) * values.shape[2]), float(size))


@lru_cache(maxsize=16)
def spread_over(total: int, most: int) -> np.ndarray:
    """At `most` so many indices below `total`. They are random, since a stride could follow the lines of a grid."""
    if total <= most:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, most, replace=False))


def _sampled(values: np.ndarray, steps: np.ndarray, offset: float) -> Summary:
    sites = spread_over(values.shape[1], _SITES)
    some = _free_of(values[steps[:, None], sites], offset).ravel()
    some /= np.sqrt(len(some))
    return Summary(some, float(np.linalg.norm(some)))


def _free_of(values: np.ndarray, offset: float) -> np.ndarray:
    return values.astype(np.float64).clip(-_LARGEST, _LARGEST) - offset


def _offset(lows: np.ndarray, highs: np.ndarray, in_time: bool) -> float:
    """The level that most runs lie close to, or that runs in time start from; else zero."""
    ends = np.quantile([lows, highs], [0.25, 0.5, 0.75], axis=1)
    scatter = ends[2] - ends[0]
    level = ends[1, scatter.argmin()]  # the end of the runs' values that varies least
    width = ends[2, 1] - ends[0, 0]
    is_ambient = in_time and scatter.min() < _STEADY_END * scatter.max()
    return float(level) if is_ambient or abs(level) > _OFFSET * width > 0 else 0.0


def _projected(values: np.ndarray) -> np.ndarray:
    return values if len(values) <= _COLUMNS else values @ _projection(len(values))


@lru_cache(maxsize=16)
def _projection(width: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((width, _COLUMNS)) / np.sqrt(_COLUMNS)
