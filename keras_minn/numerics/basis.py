"""A basis for whole samples, which may be runs in time."""

from typing import Any

import numpy as np

from keras_minn.numerics.pod import POD
from keras_minn.numerics.ridge import Ridge

MOST_MODES = 500
_VALUES_AT_ONCE = 4_000_000  # that are copied to float64
_MOST_SNAPSHOTS, _SNAPSHOT_VALUES = 1000, 3_000_000  # for the modes in space; a POD holds six float64 copies
_FEWEST_SNAPSHOTS = 100


class Basis:
    """The POD of samples `y`, from the leading `count`. Runs take two, so that no mode is as large as a run.

    The first is of single steps, and turns each run into a short series of coefficients. The second is of those series.
    `known` says which steps each sample has.

    Attributes:
        in_space: the first POD, for runs.
        whole: the POD that gives the samples' `coefficients`.
    """

    def __init__(self, mass: Any, y: np.ndarray, known: np.ndarray, count: int, tolerance: float) -> None:
        self.steps, self.in_space = known.shape[1], None
        if self.steps > 1:
            snapshots, places = y.reshape(known.size, -1), np.flatnonzero(known)
            most = min(_MOST_SNAPSHOTS, max(_FEWEST_SNAPSHOTS, max(_SNAPSHOT_VALUES, y.size // 50) // mass.shape[0]))
            some = np.sort(np.random.default_rng(0).permutation(places)[:most])
            self.in_space = POD(mass, snapshots[some], MOST_MODES, tolerance)
            series = encoded(self.in_space, snapshots).reshape(*known.shape, len(self.in_space))
            y, mass = _completed(series, known).reshape(len(y), -1), None
        self.whole = POD(mass, y[:count], MOST_MODES, tolerance)
        self.coefficients = encoded(self.whole, y)

    def __len__(self) -> int:
        return len(self.whole)

    def decode(self, coefficients: np.ndarray) -> np.ndarray:
        """The samples, in float32, from their leading coefficients."""
        y = _decoded(self.whole, coefficients)
        if self.in_space is None:
            return y
        return _decoded(self.in_space, y.reshape(len(y) * self.steps, -1)).reshape(len(y), -1)


def projected(values: np.ndarray, centre: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`(values - centre) @ matrix` in float64, without a float64 copy of all the values."""
    size = max(1, _VALUES_AT_ONCE // max(1, values.shape[1]))
    return np.concatenate([(values[at : at + size] - centre) @ matrix for at in range(0, len(values), size)])


def encoded(pod: POD, values: np.ndarray) -> np.ndarray:
    return projected(values, pod.mean, pod._duals.T)


def _decoded(pod: POD, coefficients: np.ndarray) -> np.ndarray:
    y = coefficients.astype(np.float32) @ pod.modes[: coefficients.shape[1]].astype(np.float32)
    return np.add(y, pod.mean.astype(np.float32), out=y)


def _completed(series: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Continue the runs that end early, by the linear law that best gives the others' next step from their last two."""
    for step in np.flatnonzero(~known.all(axis=0)).tolist() if series.size else ():
        have, last = known[:, step], series[:, step - 1]
        x = np.hstack([last, last - series[:, max(step - 2, 0)]])
        ridge = Ridge(x[have], series[have, step] - last[have])
        series[~have, step] = last[~have] + ridge.predict(x[~have], ridge.best_penalty())
    return series
