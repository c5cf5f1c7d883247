"""A basis for whole samples, which may be runs in time."""

from typing import Any

import numpy as np

from keras_minn.numerics.pod import POD
from keras_minn.numerics.ridge import Ridge

MOST_MODES = 500
_VALUES_AT_ONCE = 4_000_000  # so many are copied to float64 at a time
# The modes in space come from some of the steps, since a POD holds six float64 copies of its snapshots.
_FEWEST_SNAPSHOTS = 100
_MOST_SNAPSHOTS = 1000
_SNAPSHOT_VALUES = 3_000_000  # the snapshots may always hold so many values,
_VALUES_PER_SNAPSHOT_VALUE = 50  # or one in so many of the data's, for which the copies take a quarter of its memory


class Basis:
    """The POD of samples `y`, from the leading `count`. Runs take two, so that no mode is as large as a run.

    The first is of single steps, and turns each run into a short series of coefficients. The second is of those series.
    `known` says which steps each sample has.

    Attributes:
        in_space: the first POD, for runs.
        whole: the POD that gives the samples' `coefficients`.
    """

    def __init__(self, mass: Any, y: np.ndarray, known: np.ndarray, count: int, tolerance: float) -> None:
        self.steps = known.shape[1]
        self.in_space: POD | None = None
        if self.steps > 1:
            snapshots = y.reshape(known.size, -1)
            chosen = _some_snapshots(known, y.size, mass.shape[0])
            self.in_space = POD(mass, snapshots[chosen], MOST_MODES, tolerance)
            series = encoded(self.in_space, snapshots).reshape(*known.shape, len(self.in_space))
            y = _completed(series, known).reshape(len(y), -1)
            mass = None  # the modes in space are orthonormal
        self.whole = POD(mass, y[:count], MOST_MODES, tolerance)
        self.coefficients = encoded(self.whole, y)

    def __len__(self) -> int:
        return len(self.whole)

    def decode(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the samples, in float32, from their leading coefficients."""
        y = _decoded(self.whole, coefficients)
        if self.in_space is None:
            return y
        by_step = y.reshape(len(y) * self.steps, -1)
        return _decoded(self.in_space, by_step).reshape(len(y), -1)


def projected(values: np.ndarray, centre: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return `(values - centre) @ matrix` in float64, without a float64 copy of all the values."""
    size = max(1, _VALUES_AT_ONCE // max(1, values.shape[1]))
    return np.concatenate([(values[at : at + size] - centre) @ matrix for at in range(0, len(values), size)])


def encoded(pod: POD, values: np.ndarray) -> np.ndarray:
    """Return `pod.encode(values)`, computed a few rows at a time."""
    return projected(values, pod.mean, pod._duals.T)


def _some_snapshots(known: np.ndarray, values: int, dim: int) -> np.ndarray:
    """Draw as many known steps as memory allows, from data of so many `values`, of which a step has `dim`."""
    allowed_values = max(_SNAPSHOT_VALUES, values // _VALUES_PER_SNAPSHOT_VALUE)
    count = np.clip(allowed_values // dim, _FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS)
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(known))
    return np.sort(shuffled[:count])


def _decoded(pod: POD, coefficients: np.ndarray) -> np.ndarray:
    y = coefficients.astype(np.float32) @ pod.modes[: coefficients.shape[1]].astype(np.float32)
    return np.add(y, pod.mean.astype(np.float32), out=y)


def _completed(series: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Continue the runs that end early, by the linear law that best gives the others' next step from their last two."""
    if not series.size:
        return series
    for step in np.flatnonzero(~known.all(axis=0)).tolist():
        running = known[:, step]
        ended = ~running
        last = series[:, step - 1]
        last_change = last - series[:, max(step - 2, 0)]
        x = np.hstack([last, last_change])
        ridge = Ridge(x[running], series[running, step] - last[running])
        series[ended, step] = last[ended] + ridge.predict(x[ended], ridge.best_penalty())
    return series
