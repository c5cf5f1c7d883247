"""Where the runs lie among their inputs, as a few coordinates for each run."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from scipy.spatial.distance import cdist

from fem import Mesh
from fem.samples import Sample, Samples, Variable

from .sketch import spread_over, summary

_MOST_PARAMETERS = 30  # more numbers than this in one input are treated as a field is
_MODES = 20  # of a field, a history or a shape
_VALUES = 400  # of those, that their modes are found from
_MOST_FOR_MODES = 300  # runs
_ROUNDING = 1e-9  # of a column's values: one that varies less is constant
_FEWEST_CUT_OFF = 3  # runs; a plane cuts off fewer by chance, and also fewer than there are coordinates
_WIDE = 3.0  # a positive parameter whose ends differ by this factor may act through its logarithm


@dataclass(frozen=True, eq=False)
class Design:
    """A row for each run.

    Attributes:
        plain: coordinates of about unit spread.
        logarithmic: the same, with the logarithms of positive parameters that vary widely.
        idle: for each parameter and each input field, whether it is zero.
    """

    plain: np.ndarray
    logarithmic: np.ndarray
    idle: np.ndarray

    @classmethod
    def of(cls, samples: Samples, runs: list[Sample]) -> Self:
        """The design of these `runs`, which are all the `samples`."""
        numbers = [np.zeros((len(runs), 0))]
        modes = []
        for k, variable in enumerate(samples.inputs):
            rows = np.array([_some_values(run.inputs[k], variable, run.mesh) for run in runs], np.float64)
            if variable.is_field or variable.has_steps or rows.shape[1] > _MOST_PARAMETERS:
                modes.append(_modes(rows))
                numbers.append(np.array([[np.abs(run.inputs[k]).mean()] for run in runs], np.float64))
            else:
                numbers.append(rows)
        if any(mesh is not runs[0].mesh for mesh in samples.meshes):
            modes.append(_modes(np.array([_outline(mesh) for mesh in samples.meshes])))
        columns = np.hstack(numbers)
        columns = columns[:, _varies(columns)]
        plain = np.hstack([_standard(columns), *modes])
        logarithmic = np.hstack([_standard(_logarithms(columns)), *modes])
        return cls(plain, logarithmic, columns == 0)

    def __len__(self) -> int:
        return len(self.plain)

    def take(self, rows: np.ndarray) -> "Design":
        return Design(self.plain[rows], self.logarithmic[rows], self.idle[rows])

    def nearest(self, rows: np.ndarray, count: int) -> np.ndarray:
        """For each of these runs, so many others that are nearest to it."""
        distances = cdist(self.logarithmic[rows], self.logarithmic)
        distances[np.arange(len(rows)), rows] = np.inf
        return np.argsort(distances, axis=1, kind="stable")[:, : min(count, len(self) - 1)]

    def blocks(self, most: int) -> list[np.ndarray]:
        """The runs in sets of neighbours, each of at `most` so many."""
        blocks = [np.arange(len(self))]
        while len(blocks[0]) > most:
            rows = blocks.pop(0)
            places = self.logarithmic[rows]
            order = np.argsort(places[:, places.var(axis=0).argmax()], kind="stable")
            blocks += np.array_split(rows[order], 2)
        return blocks

    def is_level(self, group: np.ndarray) -> bool:
        """Whether the runs in this mask are all those that have one value of a parameter, such as a material.

        Every run has a value of its own of a continuous parameter, so one run counts only among two values.
        """
        value = self.plain[group][0]
        own = ((self.plain == value) == group[:, None]).all(axis=0)
        if group.sum() > 1:
            return bool(own.any())
        return bool((own & (np.ptp(self.plain[~group], axis=0) == 0)).any())

    def is_end(self, group: np.ndarray) -> bool:
        """Whether the runs in this mask have the highest values of some coordinate, or the lowest."""
        inside = self.plain[group]
        outside = self.plain[~group]
        are_highest = inside.min(axis=0) > outside.max(axis=0)
        are_lowest = inside.max(axis=0) < outside.min(axis=0)
        return bool((are_highest | are_lowest).any())

    def is_region(self, group: np.ndarray) -> bool:
        """Whether two or more runs lie together, in a way that runs which fail at random hardly would."""
        count = int(group.sum())
        if count < 2 or group.all():
            return False
        if self.is_level(group) or self.is_end(group):
            return True
        runs = np.flatnonzero(group)
        could_be_chance = count < max(_FEWEST_CUT_OFF, self.plain.shape[1]) and not group[self.nearest(runs, 1)].all()
        return not could_be_chance and any(_is_cut_off(places, group) for places in (self.plain, self.logarithmic))

    def may_rest(self, still: np.ndarray) -> np.ndarray:
        """Which of the runs in this mask have inputs of zero that no other run has together, as with no load."""
        resting = np.zeros(len(self), bool)
        for run in np.flatnonzero(still & self.idle.any(axis=1)):
            resting[run] = not self.idle[~still][:, self.idle[run]].all(axis=1).any()
        return resting


def _is_cut_off(places: np.ndarray, group: np.ndarray) -> bool:
    """Whether a plane has the group on one side and all other places on the other."""
    sides = np.where(group, -1.0, 1.0)[:, None] * np.c_[places, np.ones(len(places))]
    found = scipy.optimize.linprog(np.zeros(sides.shape[1]), sides, -np.ones(len(sides)), bounds=(None, None))
    return bool(found.success)


def _some_values(values: np.ndarray, variable: Variable, mesh: Mesh | None) -> np.ndarray:
    if variable.is_field and variable.space is None:
        assert mesh is not None
        return summary(values, mesh, variable.degree).values
    flat = values.ravel()
    return flat[spread_over(len(flat), _VALUES)]


def _outline(mesh: Mesh) -> np.ndarray:
    """Lengths that describe a shape whatever its cells are: its size, its box, its centre and its spread."""
    cells = spread_over(len(mesh.cells), 50 * _VALUES)
    centres = mesh.points[mesh.cells[cells]].mean(axis=1)
    weights = mesh.cell_measures[cells] / mesh.cell_measures[cells].sum()
    centre = weights @ centres
    spread = np.sqrt(weights @ (centres - centre) ** 2)
    return np.r_[mesh.measure ** (1 / mesh.dim), mesh.points.min(axis=0), mesh.points.max(axis=0), centre, spread]


def _modes(rows: np.ndarray) -> np.ndarray:
    """The leading principal components, scaled so that the first has unit spread."""
    if not _varies(rows).any():
        return np.zeros((len(rows), 0))
    centred = rows - rows.mean(axis=0)
    some = centred[spread_over(len(rows), _MOST_FOR_MODES)]
    strengths, mixtures = np.linalg.eigh(some @ some.T)
    leading = np.flatnonzero(strengths > _ROUNDING * strengths[-1])[::-1][:_MODES]
    modes = centred @ (some.T @ mixtures[:, leading] / np.sqrt(strengths[leading]))
    return modes / modes.std(axis=0).max(initial=0)


def _varies(columns: np.ndarray) -> np.ndarray:
    return np.ptp(columns, axis=0) > _ROUNDING * np.abs(columns).max(axis=0)


def _standard(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def _logarithms(columns: np.ndarray) -> np.ndarray:
    least = columns.min(axis=0)
    is_wide = (least > 0) & (columns.max(axis=0) > _WIDE * least)
    return np.log(columns, out=columns.copy(), where=is_wide)
