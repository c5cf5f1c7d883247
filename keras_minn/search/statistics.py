"""Measure the scalings of inputs and outputs. Each measurement reads the samples one at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem.samples import Sample, Samples
from keras_minn.networks.columns import Columns, end_to_end
from keras_minn.networks.scaling import InputScaling, OutputScaling

_CONSTANT = 1e-12  # of the mean: a deviation below that is the rounding of float64
_SOLVER_NOISE = 1e-10  # of a component's deviation: what solvers leave on the dofs that they fix
_ROUNDINGS = 4  # units in the last place, by which a fixed value may differ between samples
_FOR_FIXED_VALUES = 64  # samples, whose median gives them


class _Moments:
    """The mean and the deviation of each component, gathered sample by sample."""

    def __init__(self) -> None:
        self._counts: list[int] = []
        self._means: list[np.ndarray] = []
        self._variances: list[np.ndarray] = []

    def add(self, values: np.ndarray) -> None:
        """`values` has the components in its last axis."""
        by_component = values.reshape(-1, values.shape[-1]).T.astype(np.float64, order="C")
        self._counts.append(by_component.shape[1])
        self._means.append(by_component.mean(axis=1))
        self._variances.append(by_component.var(axis=1))

    @property
    def means(self) -> np.ndarray:
        return np.average(self._means, axis=0, weights=self._counts)

    @property
    def scales(self) -> np.ndarray:
        """The deviations. A constant gets its own size, and a constant zero the largest scale of the others."""
        means = self.means
        squares = np.array(self._variances) + (np.array(self._means) - means) ** 2
        deviations = np.sqrt(np.average(squares, axis=0, weights=self._counts))
        sizes = np.where(means != 0, np.abs(means), deviations.max() or 1.0)
        return np.where(deviations > _CONSTANT * np.abs(means), deviations, sizes)


def _moments(samples: Samples, side: Callable[[Sample], Iterable[np.ndarray]], count: int) -> list[_Moments]:
    moments = [_Moments() for _ in range(count)]
    for sample in samples:
        for own, values in zip(moments, side(sample), strict=True):
            own.add(values)
    return moments


def with_logarithms(sample: Sample, floors: np.ndarray) -> list[np.ndarray]:
    """A sample's inputs, with the logarithm of each component whose floor is positive."""
    slices = end_to_end([values.shape[-1] for values in sample.inputs])
    inputs = []
    for values, own in zip(sample.inputs, slices, strict=True):
        taken = floors[own] > 0
        if taken.any():
            values = np.log(np.maximum(values, floors[own]), out=values.astype(np.float64), where=taken)
        inputs.append(values)
    return inputs


def input_scaling(train: Samples, floors: np.ndarray) -> InputScaling:
    moments = _moments(train, lambda sample: with_logarithms(sample, floors), len(train.inputs))
    means = np.concatenate([[], *(each.means for each in moments)])
    scales = np.concatenate([[], *(each.scales for each in moments)])
    return InputScaling(train.inputs, floors, means, scales)


def output_steps(sample: Sample) -> np.ndarray:
    """A sample's outputs as `(steps, dim)`."""
    parts = [values.reshape(len(values), -1) for values in sample.outputs]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each component of `(steps, sites, components)`."""
    by_component = np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
    return by_component.min(axis=1).astype(np.float64), by_component.max(axis=1).astype(np.float64)


def extremes_of_all(samples: Samples, place: int) -> tuple[np.ndarray, np.ndarray]:
    """The same of one output in all samples."""
    lows, highs = zip(*(extremes(sample.outputs[place]) for sample in samples), strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)


def output_scaling(train: Samples, every: Samples, usual_sizes: np.ndarray) -> OutputScaling:
    """The means and scales are those of `train`. A place is fixed only if it is so in `every` sample.

    Each output is scaled by its usual size, and then all alike, so that no component has a deviation above one.
    """
    columns = Columns(train.outputs)
    moments = _moments(train, lambda sample: sample.outputs, len(train.outputs))
    deviations = [each.scales for each in moments]
    largest = max(own.max() / size for own, size in zip(deviations, usual_sizes, strict=True))
    means = np.concatenate([each.means for each in moments])
    fixed = Range.of(every, columns).is_constant(np.concatenate(deviations))
    some = train.take(range(min(len(train), _FOR_FIXED_VALUES)))
    values = [columns.by_place(output_steps(sample), sample.mesh)[fixed] for sample in some]
    return OutputScaling(columns, means, largest * usual_sizes, fixed, np.median(values, axis=0))


@dataclass(frozen=True)
class Range:
    """The least and the greatest value of the outputs at each step and place."""

    columns: Columns
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, samples: Samples, columns: Columns) -> Self:
        first = columns.by_place(output_steps(samples[0]), samples.meshes[0], np.min)
        low = first.copy()
        high = first.copy()
        for sample in samples:
            steps = output_steps(sample)
            np.minimum(low, columns.by_place(steps, sample.mesh, np.min), out=low)
            np.maximum(high, columns.by_place(steps, sample.mesh, np.max), out=high)
        return cls(columns, low, high)

    def is_constant(self, deviations: np.ndarray) -> np.ndarray:
        """Where it is no wider than rounding explains. `deviations` are those of the components."""
        if self.columns.comparable:
            deviations = self.columns.from_components(deviations, None)
        rounding = _ROUNDINGS * np.finfo(self.low.dtype).eps * np.maximum(np.abs(self.low), np.abs(self.high))
        return self.high - self.low <= rounding + _SOLVER_NOISE * deviations
