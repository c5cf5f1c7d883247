"""Tell a batch that has shifted as a whole, though none of its samples is unusual by itself.

Two tests compare it with the training samples: whether most of it lies beyond their extremes, and whether it ranks
above them in a distance from their usual pattern. Only a batch that looks drawn from some source is tested. A sweep,
a grid or a narrow scatter round one design is chosen, and its samples are judged one by one.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .novelty import Guard, extremes, halves

FEWEST_SAMPLES = 16
MOST_SAMPLES = 48  # of a batch; more would hardly sharpen the tests
_MOST_KNOWN = 200  # training samples
_CHANCE = 1e-4  # of a false alarm in the test of the extremes
_DEVIATIONS = 4  # of a rank sum, that are no chance
_CLEARLY_ABOVE = 0.75  # the share of the pairs of a new and a training sample in which the new one is the farther
_MARKEDLY = 1.1  # the batch's median distance over the training samples'
_ROUNDING = 1e-3  # of a distance
_NARROW = 0.1  # of a parameter's spread in training
_FARTHER = (
    "lies farther from its mean than in training",
    "holds more of patterns that were not seen in training",
    "is rougher than in training",
)


@dataclass(frozen=True, eq=False)
class Usual:
    """What the training samples were like for one guard.

    Attributes:
        count: of the distinct ones.
        distances: the three of `Shape.estimates`, each in rising order, for some that did not give its modes. There
            are none if it has no thresholds.
        spreads: each parameter's standard deviation, or zero if it had only a few levels. A field has none.
    """

    count: int
    distances: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, guard: Guard, values: np.ndarray) -> Self:
        """From the training values that made this guard."""
        _, measured = halves(len(values))
        distances = np.zeros((0, 3))
        if guard.shape.has_thresholds:
            distances = np.sort(guard.shape.estimates(values[measured[:_MOST_KNOWN]]), axis=0)
        if guard.names:
            spreads = np.where(_mostly_distinct(values), values.std(axis=0, dtype=np.float64), 0)
            return cls(len(np.unique(values, axis=0)), distances, spreads)
        return cls(len(np.unique(values.sum(axis=1, dtype=np.float64))), distances, np.zeros(0))

    def shift(self, guard: Guard, values: np.ndarray) -> str | None:
        """A clause on how the samples of a batch have shifted, if they have."""
        if not self._looks_drawn(guard, values):
            return None
        return self._beyond_extremes(guard, values) or self._farther(guard, values)

    def _looks_drawn(self, guard: Guard, values: np.ndarray) -> bool:
        if not guard.names:
            return bool(_mostly_distinct(np.einsum("ij->i", values)[:, None])[0])
        free = self.spreads > 0
        is_wide = values.std(axis=0, dtype=np.float64) >= _NARROW * self.spreads
        return bool(free.any() and (is_wide & _mostly_distinct(values))[free].all())

    def _beyond_extremes(self, guard: Guard, values: np.ndarray) -> str | None:
        low, high = (values, values) if guard.names else extremes(values)
        least, greatest = guard.extent.seen
        # A quantity that was constant, or had a few levels, may come back with other last digits.
        slack = _ROUNDING * (greatest - least)
        varied = self.spreads > 0 if guard.names else greatest > least
        for side, beyond in (("below", low < least - slack), ("above", high > greatest + slack)):
            counts = beyond.sum(axis=0) * varied
            most = int(counts.max())
            chance = math.comb(len(values), most) / math.comb(len(values) + self.count, most)
            if 2 * most > len(values) and chance * len(counts) < _CHANCE:
                name = guard.names[counts.argmax()] if guard.names else guard.label
                return f"{name} goes {side} its range in training in {most / len(values):.0%} of the samples"
        return None

    def _farther(self, guard: Guard, values: np.ndarray) -> str | None:
        known = len(self.distances)
        if not known:
            return None
        distances = guard.shape.estimates(values)
        ranks = [np.searchsorted(usual, own) for usual, own in zip(self.distances.T, distances.T, strict=True)]
        shares = np.mean(ranks, axis=1) / known
        deviation = math.sqrt((known + len(values) + 1) / (12 * known * len(values)))
        is_clear = shares > max(_CLEARLY_ABOVE, 0.5 + _DEVIATIONS * deviation)
        if not is_clear.any():
            return None
        is_marked = np.median(distances, axis=0) > _MARKEDLY * np.median(self.distances, axis=0) + _ROUNDING
        found = np.flatnonzero(is_clear & is_marked)
        if not len(found):
            return None
        if guard.names:
            return f"{guard.label} lie farther from their usual values than in training"
        return f"{guard.label} {_FARTHER[found[-1]]}"


def _mostly_distinct(values: np.ndarray) -> np.ndarray:
    """For each column, whether it has more than half as many different values as rows."""
    steps = np.diff(np.sort(values, axis=0), axis=0)
    return 2 * (1 + np.count_nonzero(steps, axis=0)) > len(values)
