"""Decide which inputs to take the logarithm of.

It helps with a permeability or a stiffness, and harms with a load or a position, so a quick regression decides.
"""

import math

import numpy as np

import fem
from keras_minn.models.auto.candidate import Unsuitable
from keras_minn.models.auto.regression import Kernel
from keras_minn.models.auto.task import Task

_WIDE = 3.0  # the largest value over the least
_WORTH = 0.9  # of the error without logarithms
_FLOOR = 1e-3  # of the least value in training
_PROBE = 0.01, 0.5  # share of the budget, and most seconds, at a nominal speed


def best_task(data: fem.Dataset, seed: int, time_budget: float) -> Task:
    """The task with the logarithms that help. The choice does not depend on the clock, so a resumed run repeats it."""
    task = Task(data, seed, time_budget)
    options = _options(task, data.inputs[task.rows[: min(task.count, 200)]], data.inputs.min(axis=0))
    best, least = task, _WORTH * _error(task) if options else 0.0
    for floors in options:
        other = task.with_logarithms(data.inputs, floors)
        if (error := _error(other)) < least:
            best, least = other, error
    return best


def _options(task: Task, some: np.ndarray, lowest: np.ndarray) -> list[np.ndarray]:
    """Floors for all inputs that a logarithm makes more symmetric; and for those with all other wide parameters."""
    skewed, wide = np.zeros((2, len(lowest)))
    for part in task.parts:
        columns = np.arange(len(lowest))[part.columns]
        for group in columns.reshape(-1, part.space.components if part.space else len(columns)).T:
            values, low = some[:, group].astype(np.float64), float(lowest[group].min())
            if low < 1e-30 or values.max() < _WIDE * values.min():
                continue
            if abs(_skew(np.log(values))) < 0.5 * _skew(values / values.max()):
                skewed[group] = wide[group] = _FLOOR * low
            elif part.space is None:
                wide[group] = _FLOOR * low
    return [floors for floors in np.unique([skewed, wide], axis=0) if floors.any()]


def _skew(values: np.ndarray) -> float:
    return float(np.mean((values - values.mean()) ** 3) / values.std() ** 3)


def _error(task: Task) -> float:
    """The leave-one-out error of a kernel regression."""
    try:
        probe = Kernel(task, 0)
        probe.train(lambda: 0.0, min(_PROBE[0] * task.time_budget, _PROBE[1]), True)
    except (Unsuitable, np.linalg.LinAlgError):
        return math.inf
    finally:
        task.regressions.clear()
    return probe.curve[-1][1]
