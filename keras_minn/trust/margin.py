"""How far off a new prediction may be, from the errors of held-out runs.

    margin = quantile * (size + floor) * doubt

The size is the prediction's own. The floor is chosen by likelihood: a low one makes the margin relative, as an output
over decades needs, and a high one makes it the same for all sizes. The quantile is the conformal one of the held-out
errors over the other two factors. Each of those errors is scaled by the floor that the other runs choose.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .bound import conformal_rank

_FLOORS = 12  # that are compared
_LOWEST, _HIGHEST = 0.5, 10  # floor: of the least size, and of the greatest
_USUAL = 0.25  # of the mean size: the floor that few runs can hardly move
_PRIOR = 0.05  # the log likelihood that a floor must gain for each factor of e between it and the usual one
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Margin:
    """The `scores` are the held-out errors over their scales, in rising order."""

    floor: float
    scores: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, sizes: np.ndarray, doubts: np.ndarray) -> Self:
        """Calibrate on held-out runs. A prediction that diverged has an error that is not finite."""
        sound = np.isfinite(errors) & np.isfinite(sizes)
        scores = np.full(len(errors), np.inf)
        if not sound.any():
            return cls(1.0, scores)
        plain = errors[sound] / doubts[sound]
        sizes = sizes[sound]

        floors, penalties = _floors(sizes)
        scales = sizes + floors[:, None]
        ratios = plain / scales
        logs = np.log(scales)
        total_ratios = ratios.sum(axis=1, keepdims=True)
        total_logs = logs.sum(axis=1, keepdims=True)
        by_all = _misfit(total_ratios, total_logs, len(plain)) + penalties
        by_others = _misfit(total_ratios - ratios, total_logs - logs, len(plain) - 1) + penalties

        # Scores under different floors can be compared once each floor's mean score is one.
        best = by_all.argmin()
        means = total_ratios[:, 0].clip(_TINY)
        own = by_others.argmin(axis=0)
        scores[sound] = ratios[own, np.arange(len(plain))] / means[own] * means[best]
        return cls(float(floors[best]), np.sort(scores))

    def scales(self, sizes: np.ndarray, doubts: np.ndarray) -> np.ndarray:
        """What the errors of predictions with these sizes and doubts are in proportion to."""
        return (sizes + self.floor) * doubts

    def at(self, sizes: np.ndarray, doubts: np.ndarray, coverage: float) -> np.ndarray:
        """The margins of such predictions. They are infinite where a size or a doubt is not finite."""
        score = self.scores[conformal_rank(len(self.scores), coverage) - 1]
        scales = self.scales(sizes, doubts)
        known = np.isfinite(scales)
        return np.where(known, score * np.where(known, scales, 1), np.inf)


def _floors(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The floors to compare, and a column with the penalty of each."""
    positive = sizes[sizes > 0]
    if not len(positive):
        return np.ones(1), np.zeros((1, 1))
    floors = np.geomspace(_LOWEST * positive.min(), _HIGHEST * positive.max(), _FLOORS)
    penalties = _PRIOR * np.abs(np.log(floors / (_USUAL * sizes.mean())))
    return floors, penalties[:, None]


def _misfit(ratios: np.ndarray, logs: np.ndarray, count: int) -> np.ndarray:
    """The negative log likelihood of exponential errors, from the sums of errors over scales and of log scales."""
    return count * np.log(ratios.clip(_TINY)) + logs
