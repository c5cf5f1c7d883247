"""Decide which inputs to take the logarithm of.

It helps with a permeability or a stiffness, and harms with a load or a position, so a quick regression decides. Where
none applies, those inputs are taken that a logarithm makes more symmetric.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from keras_minn.search.candidate import Limits, Spec, State, Unsuitable
from keras_minn.search.machine import Machine
from keras_minn.search.regression import Kernel
from keras_minn.search.training_set import TrainingSet

_WIDE = 3.0  # the largest value over the least; over a narrower range a logarithm is nearly linear
_MORE_SYMMETRIC = 0.5  # the skew with the logarithm, over that without
_WORTH = 0.9  # of the error without logarithms; a smaller gain may be chance
_FLOOR = 1e-3  # of the least value in training
_LEAST = 1e-30  # value that may be taken, as its floor must be a float32 too
_JUDGED = 200  # samples, whose skew is measured
PROBED = 120  # samples, on which a probe takes a tenth of a second


@dataclass(frozen=True)
class Probe:
    """A regression's leave-one-out error, and a function that gives those predictions of `y`."""

    error: float
    left_out: Callable[[], np.ndarray]


def with_best_logarithms(samples: TrainingSet) -> TrainingSet:
    if not samples.comparable:
        skewed = _floors(samples)[0]
        return samples.with_floors(skewed) if skewed.any() else samples
    return best_probe(samples)[0]


def best_probe(samples: TrainingSet, always: bool = False) -> tuple[TrainingSet, Probe | None]:
    """The samples with the best logarithms, and the probe on them. With no choice, one is made only if `always`."""
    options = floor_options(samples)
    if not options and not always:
        return samples, None
    best = samples, probe(samples)
    least = _WORTH * best[1].error
    for floors in options:
        other = samples.with_floors(floors)
        found = probe(other)
        if found.error < least:
            best = other, found
            least = found.error
    return best


def floor_options(samples: TrainingSet) -> list[np.ndarray]:
    """The different sets of logarithms that are worth a probe."""
    return [floors for floors in np.unique(_floors(samples), axis=0) if floors.any()]


def _floors(samples: TrainingSet) -> list[np.ndarray]:
    """Floors for the inputs that a logarithm makes more symmetric; with all wide parameters; with all positive ones."""
    skewed, wide, positive = np.zeros((3, len(samples.plan.floors)))
    some = list(samples.source.take(range(min(samples.count, _JUDGED))))
    first = 0
    for place, variable in enumerate(samples.source.inputs):
        lowest = np.min([sample.inputs[place].min(axis=(0, 1)) for sample in samples.source], axis=0)
        positive_components = [] if variable.has_steps else np.flatnonzero(lowest >= _LEAST).tolist()
        for component in positive_components:
            values = np.concatenate([sample.inputs[place][0, :, component] for sample in some], dtype=np.float64)
            at = first + component
            floor = _FLOOR * float(lowest[component])
            is_wide = values.max() >= _WIDE * values.min()
            if is_wide and abs(_skew(np.log(values))) < _MORE_SYMMETRIC * _skew(values / values.max()):
                skewed[at] = wide[at] = positive[at] = floor
            elif not variable.is_field:
                positive[at] = floor
                wide[at] = floor if is_wide else 0
        first += variable.components
    return [skewed, wide, positive]


def _skew(values: np.ndarray) -> float:
    return float(np.mean((values - values.mean()) ** 3) / values.std() ** 3)


def probe(samples: TrainingSet) -> Probe:
    """A quick kernel regression on the leading samples."""

    def the_mean() -> np.ndarray:
        return np.broadcast_to(samples.y.mean(axis=0), samples.y[:PROBED].shape)

    if not samples.free.any():
        return Probe(0.0, the_mean)
    machine = Machine()
    try:
        spec = Spec(Kernel, Kernel.choose_design(samples, Limits(0, 0), machine))
        search = Kernel(spec, State(), samples, machine).search(PROBED)
        found = search.quick()
    except (Unsuitable, np.linalg.LinAlgError):
        return Probe(math.inf, the_mean)

    def left_out() -> np.ndarray:
        truth = samples.basis.coefficients[:PROBED]
        residuals = search.kernel(found.form, found.settings).fit(search.x, truth)[1]
        return samples.basis.decode(truth - residuals)

    return Probe(math.exp(found.value), left_out)
