"""Inputs of any kind as points, between which distances mean something.

A parameter is one coordinate, in which the runs span a length of one. A field, a load history or a mesh's points give
a sample of their values, which together spread as far as one parameter does. Whatever spans decades is taken by its
logarithm, and what never varied is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..numerics.spacing import is_logarithmic
from .novelty import Guard, spread_evenly

_VALUES = 96  # of a field
_LEAST_VARIATION = 1e-5  # of a value: any less is rounding
_FLOOR = 1e-3  # of the least value in training: where a logarithm ends
EVEN_SPREAD = 12**-0.5  # the standard deviation of values that lie evenly over a length of one

Watched = Sequence[np.ndarray]  # for each guard the values that it watches, with a row for each sample


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each array has an entry for each coordinate.

    Attributes:
        guards: the number of the guard that watches it.
        columns: its place among that guard's values.
        axes: which of the runs' directions it belongs to. A parameter is one, and so is a whole field.
        floors: the least value that its logarithm is taken of; zero if none is taken.
    """

    guards: np.ndarray
    columns: np.ndarray
    axes: np.ndarray
    floors: np.ndarray
    origins: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, guards: Sequence[Guard], runs: Watched) -> Self:
        """The coordinates that suit these training runs."""
        parts = []
        axes_before = 0
        for number, (guard, values) in enumerate(zip(guards, runs, strict=True)):
            as_a_whole = not guard.names
            columns = _varying(values, as_a_whole)
            chosen = values[:, columns].astype(np.float64)
            floors = _floors(chosen, as_a_whole)
            origins, units = _frame(_straightened(chosen, floors), as_a_whole)
            axes = np.zeros(len(columns), int) if as_a_whole else np.arange(len(columns))
            parts.append((np.full(len(columns), number), columns, axes_before + axes, floors, origins, units))
            axes_before += len(set(axes))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def points(self, watched: Watched, which: np.ndarray | None = None) -> np.ndarray:
        """A row for each sample, with all coordinates or with those numbered in `which`."""
        if which is None:
            which = np.arange(len(self.guards))
        guards = self.guards[which]
        columns = self.columns[which]
        values = np.hstack([each[:, columns[guards == k]] for k, each in enumerate(watched)], dtype=np.float64)
        return (_straightened(values, self.floors[which]) - self.origins[which]) / self.units[which]

    def of_guards(self, numbers: Sequence[int]) -> np.ndarray:
        """The numbers of the coordinates that these guards watch."""
        return np.flatnonzero(np.isin(self.guards, numbers))


def _varying(values: np.ndarray, as_a_whole: bool) -> np.ndarray:
    low = values.min(axis=0)
    high = values.max(axis=0)
    columns = np.flatnonzero(high - low > _LEAST_VARIATION * np.maximum(np.abs(low), np.abs(high)))
    return columns[spread_evenly(len(columns), _VALUES)] if as_a_whole else columns


def _floors(values: np.ndarray, as_a_whole: bool) -> np.ndarray:
    if not values.size:
        return np.zeros(0)
    axis = None if as_a_whole else 0
    low = values.min(axis=axis)
    logarithmic = is_logarithmic(low, np.median(values, axis=axis), values.max(axis=axis))
    return np.broadcast_to(np.where(logarithmic, _FLOOR * low, 0), values.shape[1])


def _straightened(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """The values, with logarithms in the columns that have a floor."""
    logarithmic = floors > 0
    if not logarithmic.any():
        return values
    straight = values.copy()
    straight[:, logarithmic] = np.log(np.maximum(values[:, logarithmic], floors[logarithmic]))
    return straight


def _frame(values: np.ndarray, as_a_whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the unit of each column."""
    if as_a_whole:
        spread = np.sqrt(values.var(axis=0).sum())
        return values.mean(axis=0), np.full(values.shape[1], spread / EVEN_SPREAD)
    low = values.min(axis=0)
    high = values.max(axis=0)
    return (low + high) / 2, high - low
