"""Decide which inputs to take the logarithm of.

It helps with a permeability or a stiffness, and harms with a load or a position, so a quick regression decides.
"""

import math

import numpy as np

from keras_minn.surrogate.candidate import Limits, Unsuitable
from keras_minn.surrogate.regression import Kernel
from keras_minn.surrogate.samples import Samples

_WIDE = 3.0  # the largest value over the least; over a narrower range a logarithm is nearly linear
_WORTH = 0.9  # of the error without logarithms; a smaller gain may be chance
_FLOOR = 1e-3  # of the least value in training
_PROBED = 120  # samples, on which the best two kernels take about half a second


def with_best_logarithms(samples: Samples) -> Samples:
    options = floor_options(samples)
    best, least = samples, _WORTH * probe_error(samples) if options else 0.0
    for floors in options:
        other = samples.with_floors(floors)
        if (error := probe_error(other)) < least:
            best, least = other, error
    return best


def floor_options(samples: Samples) -> list[np.ndarray]:
    """Floors for the inputs that a logarithm makes more symmetric; with all wide parameters; with all positive ones."""
    some, lowest = samples.raw_inputs[samples.rows[: min(samples.count, 200)]], samples.raw_inputs.min(axis=0)
    skewed, wide, positive = options = np.zeros((3, len(lowest)))
    for part in (part for part in samples.parts if not part.loads):
        columns = np.arange(len(lowest))[part.columns]
        for group in columns.reshape(-1, part.space.components if part.space else len(columns)).T:
            values, low = some[:, group].astype(np.float64), float(lowest[group].min())
            if low < 1e-30:  # the floor must be a float32 too
                continue
            is_wide = values.max() >= _WIDE * values.min()
            if is_wide and abs(_skew(np.log(values))) < 0.5 * _skew(values / values.max()):
                skewed[group] = wide[group] = positive[group] = _FLOOR * low
            elif part.space is None:
                wide[group], positive[group] = is_wide * _FLOOR * low, _FLOOR * low
    return [floors for floors in np.unique(options, axis=0) if floors.any()]


def _skew(values: np.ndarray) -> float:
    return float(np.mean((values - values.mean()) ** 3) / values.std() ** 3)


def probe_error(samples: Samples) -> float:
    """The leave-one-out error of a kernel regression."""
    if not samples.free.any():
        return 0.0
    try:
        search = Kernel(samples, Kernel.choose_design(samples, Limits(0, 0))).search(_PROBED)
        return math.exp(search.best(lambda: False, forms=2)[0])
    except (Unsuitable, np.linalg.LinAlgError):
        return math.inf
