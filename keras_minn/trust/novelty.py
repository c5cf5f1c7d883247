"""Learn what is usual for one part of the input, and measure how far new values lie from it.

The part is reduced to a few numbers: its extremes, its size, and how far its shape is from the training samples'.
Each number gets a threshold, beyond the most extreme training value by a margin that grows with the length of that
tail, so that new samples from the same source hardly ever cross it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fem import FESpace

from ..numerics.pod import POD
from .ranges import likely_ranges

_MOST_MODES = 32
_FEWEST_MODES = 4
_BASIS_VALUES = 500_000  # fewer modes are kept on a large mesh
_UNSEEN = 1e-4  # of the variation: modes that hold less are rounding
_MOST_FITTED = 200  # samples that give the modes
_MOST_MEASURED = 600  # samples that set the thresholds of the shape
_FEWEST_MEASURED = 6
_VALUES_AT_ONCE = 65_536  # so few stay in the processor's cache through all the passes over them
_CORNER = 3  # deviations: the corners of independent parameters' ranges lie within this distance along the modes
_SAMPLED = 96  # nodes, on which the shape of a large batch is looked at first
_VALUES_IN_FULL = 65_536  # a batch with no more is looked at on all nodes
_SUSPECT = 0.9  # of a threshold: a sample that those few nodes put beyond this is looked at on all
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2

_LEAST_MARGIN = 0.2  # of the range seen in training: so much more is always allowed at each end
_ROUNDING = 1e-5  # of a value: a constant may come back with other last digits, as from a text file
_LEAST_SCALE = 1e-4  # of a value: any less variation is measured against this, so that rounding makes no new shape
_OTHER_UNIT = 3  # a size must be this many times beyond every training sample's to suggest another unit
_RARELY = 300  # a size is too small if only one in so many of values spread evenly down to zero would be as small
_NEAR_ZERO = 5  # of the mean step between the runs: a parameter that came so near to zero may reach it
_LONG_TAIL = 3  # the largest value over the median, beyond which values are judged by their logarithms
_LARGEST_LOGARITHM = 700  # of a float64

# So many spreads of the logarithm, over the number of samples, lie between the largest value and its threshold.
_TAIL = 36
_SHAPE_TAILS = np.array([72, 36])  # the distance away from the modes also has to catch shuffled nodes
_WIDEST = 1.5  # of those spreads: a longer tail is plain to see, and has its own rule
_FAINT = 0.02  # of the training samples' variation: a pattern this weak is not a new shape
_LEAST_HEADROOM = 1.25  # a threshold of the shape is at least this many times the largest distance in training


class Outlier(NamedTuple):
    """A quantity that is out of bounds: its number, the samples in which it is, and what is wrong in the first."""

    quantity: int
    rows: np.ndarray
    text: str


@dataclass(frozen=True, eq=False)
class Extent:
    """The values seen in training and the range allowed, for each parameter or for a field as a whole."""

    seen: np.ndarray  # lowest and highest, (2, quantities)
    allowed: np.ndarray  # likewise
    sizes: np.ndarray  # the least allowed, the median and the most allowed root mean square, (3, quantities)

    @classmethod
    def of(cls, values: np.ndarray, field: bool) -> Self:
        """The extent of these training values, which have a row for each sample."""
        low, high, size = _summaries(values, field)
        seen = np.stack([low.min(axis=0), high.max(axis=0)])
        margin = _LEAST_MARGIN * (seen[1] - seen[0]) + _ROUNDING * np.abs(seen).max(axis=0)
        lowest = np.minimum(-_threshold(-low), seen[0] - margin)
        highest = np.maximum(_threshold(high), seen[1] + margin)
        if field:  # one that takes both signs may have a long tail in its amplitude, which neither end shows alone
            centre = np.median(low + high) / 2
            amplitudes = np.maximum(high - centre, centre - low)
            grown = centre + (seen - centre) * _unseen_factor(amplitudes, _TAIL)
            lowest = np.minimum(lowest, grown[0])
            highest = np.maximum(highest, grown[1])

        # A parameter that takes both signs, or anything that was ever zero, may be as small as it likes.
        clear_of_zero = size.min(axis=0) > 0
        if not field:
            clear_of_zero &= np.sign(seen[0]) == np.sign(seen[1])
        sizes = [_least_size(size, clear_of_zero), np.median(size, axis=0), _OTHER_UNIT * size.max(axis=0)]
        return cls(seen, np.stack([lowest, highest]), np.stack(sizes))

    def narrowed_to(self, values: np.ndarray) -> Self:
        """The same for the parameters that it was made of, whose ranges can be told better than a field's."""
        low, high = likely_ranges(values)
        rounding = _ROUNDING * np.abs(self.seen)
        lowest = np.maximum(self.allowed[0], np.minimum(low, self.seen[0] - rounding[0]))
        highest = np.minimum(self.allowed[1], np.maximum(high, self.seen[1] + rounding[1]))
        step = (self.seen[1] - self.seen[0]) / len(values)
        may_vanish = (lowest <= 0) & (highest >= 0) & (np.abs(self.seen).min(axis=0) < _NEAR_ZERO * step)
        sizes = self.sizes.copy()
        sizes[0, may_vanish] = 0
        return replace(self, allowed=np.stack([lowest, highest]), sizes=sizes)

    def by_range_alone(self, margins: np.ndarray | float) -> Self:
        """The same with the allowed range wider by `margins` at each end, and with no size too small."""
        allowed = np.stack([self.allowed[0] - margins, self.allowed[1] + margins])
        sizes = self.sizes.copy()
        sizes[0] = 0
        return replace(self, allowed=allowed, sizes=sizes)

    def outliers(self, values: np.ndarray, field: bool) -> list[Outlier]:
        """The quantities that are out of bounds in some rows of `values`."""
        low, high = extremes(values) if field else (values, values)
        wrong = (low < self.allowed[0]) | (high > self.allowed[1])
        if field:
            faint = np.flatnonzero(np.maximum(-low, high) < self._faint_amplitude)
            wrong[faint] |= _sizes(values[faint], field) < self.sizes[0]
        else:
            wrong |= np.abs(values) < self.sizes[0]
        if not wrong.any():
            return []
        outliers = []
        for k in np.flatnonzero(wrong.any(axis=0)).tolist():
            rows = np.flatnonzero(wrong[:, k])
            first = rows[0], k
            text = f"runs from {low[first]:.4g} to {high[first]:.4g}" if field else f"is {low[first]:.4g}"
            text += f", but lay between {self.seen[0, k]:.4g} and {self.seen[1, k]:.4g} in training"
            size = _sizes(values[rows[:1]], field)[0, k]
            outliers.append(Outlier(k, rows, text + self._hint_at_unit(k, size)))
        return outliers

    @property
    def _faint_amplitude(self) -> float:
        """A field whose extremes reach this is not too small, which saves a pass over its values."""
        least, usual, _ = self.sizes[:, 0]
        return least * max(1, np.abs(self.seen).max() / usual) if usual > 0 else 0.0

    def _hint_at_unit(self, quantity: int, size: float) -> str:
        least, usual, most = self.sizes[:, quantity]
        if least <= size <= most or usual <= 0 or size <= 0:
            return ""
        ratio = float(f"{size / usual:.2g}")
        return f"; that is about {ratio:g} times the usual size, so check its unit"


class _Sampled(NamedTuple):
    """A few columns of a field, the modes there, and what turns their values into the likeliest amount of each mode."""

    columns: np.ndarray
    modes: np.ndarray
    to_modes: np.ndarray


@dataclass(frozen=True, eq=False)
class Shape:
    """The training samples' main modes, and thresholds on three measures of the distance from them."""

    mean: np.ndarray
    scale: np.ndarray
    modes: np.ndarray
    spreads: np.ndarray
    neighbours: np.ndarray  # a dof near each dof; none for parameters
    fences: np.ndarray  # the thresholds, by their name in `trust.npz`

    @classmethod
    def of(cls, values: np.ndarray, space: FESpace | None) -> Self:
        """The usual shape of these training values, which are a field in `space` or else plain numbers."""
        count, width = values.shape
        fitted, measured = halves(count)

        x = np.asarray(values[np.sort(fitted)], np.float64)
        mean = x.mean(axis=0)
        scale = _scale_of_numbers(values, mean) if space is None else _scale_of_field(x, mean)
        scale[scale == 0] = 1
        rank = min(_MOST_MODES, max(_FEWEST_MODES, _BASIS_VALUES // width))
        basis = POD(None, (x - mean) / scale, rank, _UNSEEN)
        faint = _FAINT * math.sqrt(width) if space else _FAINT
        spreads = np.hypot(basis.deviations, faint)

        shape = cls(mean, scale, basis.modes.astype(np.float32), spreads, _neighbours(space), np.full(3, np.inf))
        if len(measured) < _FEWEST_MEASURED or width == 1:
            return shape
        fences = shape._thresholds(values, fitted, measured)
        if space is None:
            fences[0] = max(fences[0], _CORNER)
        return replace(shape, fences=fences)

    def _thresholds(self, values: np.ndarray, fitted: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """Those of the three distances. The rows `fitted` of `values` gave the modes, and those `measured` did not."""
        of_new = self.distances(values[np.sort(measured[:_MOST_MEASURED])])
        of_all = np.vstack([of_new, self.distances(values[np.sort(fitted)])])
        largest = of_all.max(axis=0)

        # The first two grow with a sample's amplitude. Roughness does not, nor does it depend on the modes.
        some = np.concatenate([fitted, measured])[:_MOST_MEASURED]
        amplitudes = np.concatenate([_rms(x) for x in self._standardized(values[some])])
        grown = largest[:2] * _unseen_factor(amplitudes[:, None], _SHAPE_TAILS)
        from_modes = np.maximum(_threshold(of_new[:, :2]), grown)
        roughness = _threshold(of_all[:, 2:])
        return np.maximum(np.concatenate([from_modes, roughness]), _LEAST_HEADROOM * largest + _FAINT)

    def without_thresholds(self) -> Self:
        """The same, but finding nothing unlike the training samples."""
        return replace(self, fences=np.full(3, np.inf))

    def distances(self, values: np.ndarray) -> np.ndarray:
        """For each sample: its distance along the modes, that away from them, and its roughness."""
        distances = np.zeros((len(values), 3))
        start = 0
        for x in self._standardized(values):
            nearby = x.take(self.neighbours, axis=1)
            distances[start : start + len(x)] = self._measured(x, nearby, x @ self.modes.T, self.modes)
            start += len(x)
        return distances

    def estimates(self, values: np.ndarray) -> np.ndarray:
        """The `distances`, roughly: on a large mesh they are taken from a few of the nodes."""
        if len(self.scale) > 1 or values.shape[1] <= 2 * _SAMPLED:
            return self.distances(values)
        columns, modes, to_modes = self._sampled
        neighbours = self.neighbours[columns] if self.neighbours.size else self.neighbours
        x = self._standardized_at(values, columns)
        return self._measured(x, self._standardized_at(values, neighbours), x @ to_modes, modes)

    @property
    def has_thresholds(self) -> bool:
        return bool(self.fences.min() < np.inf)

    def unlike(self, values: np.ndarray) -> np.ndarray:
        """For each sample, whether one of its distances is beyond its threshold."""
        unlike = np.zeros(len(values), bool)
        if not self.has_thresholds:
            return unlike
        if values.size <= _VALUES_IN_FULL:
            return np.any(self.distances(values) > self.fences, axis=1)
        suspects = np.flatnonzero(np.any(self.estimates(values) > _SUSPECT * self.fences, axis=1))
        for some in np.array_split(suspects, 1 + len(suspects) // _MOST_FITTED):
            unlike[some] = np.any(self.distances(values[some]) > self.fences, axis=1)
        return unlike

    def _measured(self, x: np.ndarray, nearby: np.ndarray, along: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """The distances, from the values at some nodes, those at their neighbours, and the amount of each mode.

        The first two are overwritten, which is quicker.
        """
        distances = np.zeros((len(x), 3))
        distances[:, 0] = _rms(along / self.spreads)
        away = along @ modes
        away -= x
        distances[:, 1] = _rms(away)
        if nearby.size:
            nearby -= x
            x -= np.einsum("ij->i", x)[:, None] / x.shape[1]
            distances[:, 2] = _rms(nearby) / (_rms(x) + _FAINT)
        return distances

    @cached_property
    def _sampled(self) -> _Sampled:
        columns = spread_evenly(len(self.mean), _SAMPLED)
        modes = self.modes[:, columns].astype(np.float64)
        noise = self.fences[1] / 2  # what lies away from the modes
        weighted = modes @ modes.T + np.diag((noise / self.spreads) ** 2)
        return _Sampled(columns, modes.astype(np.float32), np.linalg.solve(weighted, modes).T.astype(np.float32))

    def _standardized_at(self, fields: np.ndarray, columns: np.ndarray) -> np.ndarray:
        x = fields.take(columns, axis=1)
        x -= self.mean[columns].astype(x.dtype)
        x /= float(self.scale[0])
        return x.astype(np.float32, copy=False)

    def _standardized(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """A few rows at a time, without the mean and the scale. Then float32 is precise enough, and twice as quick."""
        size = max(1, _VALUES_AT_ONCE // values.shape[1])
        inverse = 1 / self.scale
        for start in range(0, len(values), size):
            x = values[start : start + size] - self.mean
            x *= inverse
            yield x.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Guard:
    """What is usual for one part of the input: a field, a load history, or some parameters."""

    label: str
    names: tuple[str, ...]  # of the quantities that are judged one by one; none if the part is judged as a whole
    columns: slice
    extent: Extent
    shape: Shape


def halves(count: int) -> list[np.ndarray]:
    """The samples that give the modes, and the others. The former are too close to the modes to say what is usual."""
    order = np.random.default_rng(0).permutation(count)
    return np.split(order, [min(_MOST_FITTED, (count + 1) // 2)])


def extremes(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column of each row's lowest value, and one of its highest."""
    low, high = np.empty((2, len(fields), 1))
    size = max(1, _VALUES_AT_ONCE // fields.shape[1])
    for start in range(0, len(fields), size):
        some = slice(start, start + size)
        low[some, 0] = fields[some].min(axis=1)
        high[some, 0] = fields[some].max(axis=1)
    return low, high


def spread_evenly(count: int, most: int) -> np.ndarray:
    """At most so many of the numbers below `count`, in rising order. They have no period, as a grid's nodes do."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * _GOLDEN_RATIO % 1 * count).astype(int))


def _scale_of_numbers(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each column has its own unit, so each has its own scale."""
    ranges = np.ptp(np.asarray(values, np.float64), axis=0)
    scale = np.maximum(ranges, _LEAST_SCALE * np.abs(mean))
    scale[_spans_decades(values)] = np.inf  # its rare large values would pass for new combinations
    return scale


def _scale_of_field(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """All columns share one scale."""
    deviation = math.sqrt(values.var(axis=0).mean())
    return np.array([max(deviation, _LEAST_SCALE * np.abs(mean).max())])


def _least_size(sizes: np.ndarray, clear_of_zero: np.ndarray) -> np.ndarray:
    """For each column, a size that new rows hardly ever fall below; zero unless it is `clear_of_zero`."""
    count, columns = sizes.shape
    logs = np.log(np.where(clear_of_zero, sizes, 1))
    least_factor = max(_OTHER_UNIT, _RARELY * columns / count)
    log_factor = np.maximum(_margin(-logs), math.log(least_factor))
    return np.where(clear_of_zero, sizes.min(axis=0) * np.exp(-log_factor), 0)


def _threshold(values: np.ndarray) -> np.ndarray:
    """For each column, a value that new rows hardly ever exceed."""
    largest = values.max(axis=0)
    threshold = np.maximum(largest + _margin(values), largest * _unseen_factor(values, _TAIL))
    wide = _spans_decades(values)
    logs = np.log(np.where(wide, values, 1))
    log_threshold = np.minimum(logs.max(axis=0) + _margin(logs), _LARGEST_LOGARITHM)
    return np.where(wide, np.maximum(threshold, np.exp(log_threshold)), threshold)


def _unseen_factor(values: np.ndarray, tail: float | np.ndarray) -> np.ndarray:
    """By how many times a positive column may exceed its largest value, in a long tail that few rows did not show."""
    median = np.median(values, axis=0)
    positive = (median > 0) & (values.min(axis=0) >= 0)
    ratios = np.where(positive, values / np.where(positive, median, 1), 1)
    logs_above = np.log(ratios.clip(1))
    spread = np.sqrt(2 * np.mean(logs_above**2, axis=0))  # twice, as only half of the rows lie above the median
    return np.exp(spread.clip(max=_WIDEST) * tail / max(len(values), _FEWEST_MEASURED))


def _margin(values: np.ndarray) -> np.ndarray:
    """How far above each column's largest value a threshold must be: far for a long tail, few rows or many columns."""
    count, columns = values.shape
    top_fifth = values.max(axis=0) - np.quantile(values, 0.8, axis=0)
    # A new row exceeds the largest of `count` about once in `count` times, and in any one of its columns.
    share_of_range = 0.1 + (10 + 5 * math.log(columns)) / count
    return np.maximum(1.5 * top_fifth, share_of_range * np.ptp(values, axis=0))


def _spans_decades(values: np.ndarray) -> np.ndarray:
    """Which columns are positive with a long upper tail, and so are better judged by their logarithms."""
    return (values.min(axis=0) > 0) & (values.max(axis=0) > _LONG_TAIL * np.median(values, axis=0))


def _summaries(values: np.ndarray, field: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest value, the highest and the size, `(samples, quantities)` each."""
    if not field:
        values = np.asarray(values, np.float64)
        return values, values, np.abs(values)
    return *extremes(values), _sizes(values, field)


def _sizes(values: np.ndarray, field: bool) -> np.ndarray:
    """The magnitude of each parameter, or a column of each field's root mean square."""
    if not field:
        return np.abs(values, dtype=np.float64)
    # In the input's own unit, the squares may lie beyond the range of float32.
    squares = np.einsum("ij,ij->i", values, values, dtype=np.float64)
    return np.sqrt(squares[:, None] / values.shape[1])


def _rms(x: np.ndarray) -> np.ndarray:
    """The root mean square of each row."""
    squares = np.einsum("ij,ij->i", x, x)
    return np.sqrt(squares / max(1, x.shape[1]), dtype=np.float64)


def _neighbours(space: FESpace | None) -> np.ndarray:
    """For each dof, that of the same component at the nearest other node."""
    components = getattr(space, "components", 1)  # a NodeSet has none
    if space is None or space.dim == components:
        return np.empty(0, np.int32)
    from scipy.spatial import KDTree  # slow to import, and of no use in prediction

    nodes = space.nodes[::components]
    nearest = KDTree(nodes).query(nodes, k=2)[1][:, 1]
    return (nearest[:, None] * components + np.arange(components)).ravel().astype(np.int32)
