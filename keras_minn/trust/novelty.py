"""Tell inputs that lie far outside the training data.

Each part of the input is reduced to a few numbers: its extremes, its size, and how far its shape is from the
training samples'. Each number gets a threshold, beyond the most extreme training value by a margin that grows with
the length of that tail, so that new samples from the same source hardly ever cross it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem import Dataset, FESpace

from ..numerics.pod import POD

_MODES = 32
_UNSEEN = 1e-4  # of the variation: modes that hold less are rounding
_BASIS_VALUES = 500_000  # fewer modes are kept on a large mesh
_FITTED, _MEASURED = 200, 600  # the most samples that give the modes, and that set the thresholds of the shape
_FEWEST_MEASURED = 6
_VALUES_AT_ONCE = 2_000_000
_SMALLER = 3  # a size must be this many times below every training sample's to suggest another unit
# So many spreads of the logarithm, over the number of samples, lie between the largest value and its threshold.
_TAIL, _SHAPE_TAILS = 36, np.array([72, 36])  # the distance away from the modes also has to catch shuffled nodes
_WIDEST = 1.5  # of those spreads: a longer tail is plain to see, and has its own rule
_FAINT = 0.02  # of the training samples' variation: a pattern this weak is not a new shape


@dataclass(frozen=True, eq=False)
class Extent:
    """The values seen in training and the range allowed, for each parameter or for a field as a whole."""

    seen: np.ndarray  # lowest and highest, (2, quantities)
    allowed: np.ndarray  # likewise
    sizes: np.ndarray  # the least allowed, the median and the most allowed root mean square, (3, quantities)

    @classmethod
    def of(cls, values: np.ndarray, field: bool) -> Self:
        low, high, size = _summaries(values, field)
        seen = np.stack([low.min(axis=0), high.max(axis=0)])
        least = 0.2 * (seen[1] - seen[0]) + 1e-5 * np.abs(seen).max(axis=0)
        allowed = np.stack(
            [np.minimum(-_threshold(-low), seen[0] - least), np.maximum(_threshold(high), seen[1] + least)]
        )
        if field:  # one that takes both signs may have a long tail in its amplitude, which neither end shows alone
            centre = np.median(low + high) / 2
            grown = centre + (seen - centre) * _unseen_factor(np.maximum(high - centre, centre - low), _TAIL)
            allowed = np.stack([np.minimum(allowed[0], grown[0]), np.maximum(allowed[1], grown[1])])
        # A parameter that takes both signs, or anything that was ever zero, may be as small as it likes.
        clear = (size.min(axis=0) > 0) & (field | (np.sign(seen[0]) == np.sign(seen[1])))
        logs = np.log(np.where(clear, size, 1))
        # Of values spread evenly down to zero, one sample in 300 falls this many times below all of these.
        chance = 300 * size.shape[1] / len(size)
        smallest = clear * size.min(axis=0) * np.exp(-np.maximum(_margin(-logs), math.log(max(_SMALLER, chance))))
        return cls(seen, allowed, np.stack([smallest, np.median(size, axis=0), _SMALLER * size.max(axis=0)]))

    def findings(self, values: np.ndarray, field: bool) -> Iterator[tuple[int, np.ndarray, str]]:
        """For each quantity that is out of bounds: its number, the samples, and what is wrong in the first."""
        low, high, size = _summaries(values, field)
        below, above, small = low < self.allowed[0], high > self.allowed[1], size < self.sizes[0]
        wrong = below | above | small
        for k in np.flatnonzero(wrong.any(axis=0)):
            rows = np.flatnonzero(wrong[:, k])
            at, typical = (rows[0], k), self.sizes[1, k]
            span = f"runs from {low[at]:.4g} to {high[at]:.4g}" if field else f"is {low[at]:.4g}"
            text = f"{span}, but lay between {self.seen[0, k]:.4g} and {self.seen[1, k]:.4g} in training"
            if (small[at] or size[at] > self.sizes[2, k]) and typical > 0 and size[at] > 0:
                ratio = float(f"{size[at] / typical:.2g}")
                text += f"; that is about {ratio:g} times the usual size, so check its unit"
            yield int(k), rows, text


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
        order, width = np.random.default_rng(0).permutation(len(values)), values.shape[1]
        # Samples that gave the modes are too close to them to say what is usual.
        fitted, measured = np.split(order, [min(_FITTED, (len(values) + 1) // 2)])
        x = np.asarray(values[np.sort(fitted)], np.float64)
        mean = x.mean(axis=0)
        if space is None:
            scale = np.maximum(np.ptp(np.asarray(values, np.float64), axis=0), 1e-4 * np.abs(mean))
            scale[_spans_decades(values)] = np.inf  # its rare large values would pass for new combinations
        else:
            scale = np.array([max(math.sqrt(x.var(axis=0).mean()), 1e-4 * np.abs(mean).max())])
        scale[scale == 0] = 1
        x = (x - mean) / scale
        basis = POD(None, x, min(_MODES, max(4, _BASIS_VALUES // width)), _UNSEEN)
        modes, spreads = (
            basis.modes.astype(np.float32),
            np.hypot(basis.deviations, _FAINT * math.sqrt(width if space else 1)),
        )
        shape = cls(mean, scale, modes, spreads, _neighbours(space), np.full(3, np.inf))
        if len(measured) >= _FEWEST_MEASURED and width > 1:
            distances = shape.distances(values[np.sort(measured[:_MEASURED])])
            both = np.vstack([distances, shape.distances(values[np.sort(fitted)])])
            # The two distances grow with a sample's amplitude. Roughness does not, nor does it depend on the modes.
            amplitudes = np.concatenate([_rms((x - mean) / scale) for x in _chunks(values[order[:_MEASURED]])])
            grown = both.max(axis=0)[:2] * _unseen_factor(amplitudes[:, None], _SHAPE_TAILS)
            thresholds = np.r_[np.maximum(_threshold(distances[:, :2]), grown), _threshold(both[:, 2:])]
            shape.fences[:] = np.maximum(thresholds, 1.25 * both.max(axis=0) + _FAINT)
        return shape

    def distances(self, values: np.ndarray) -> np.ndarray:
        """For each sample: its distance along the modes, that away from them, and its roughness."""
        parts, modes = [], self.modes.astype(np.float64)
        for rows in _chunks(values):
            x = (rows - self.mean) / self.scale
            along = x @ modes.T
            steps = x - x[:, self.neighbours] if self.neighbours.size else x[:, :0]
            roughness = _rms(steps) / (x.std(axis=1) + _FAINT)
            parts.append(np.stack([_rms(along / self.spreads), _rms(x - along @ modes), roughness], axis=1))
        return np.concatenate(parts)

    def unlike(self, values: np.ndarray) -> np.ndarray:
        return np.any(self.distances(values) > self.fences, axis=1)


@dataclass(frozen=True, eq=False)
class Guard:
    """What is usual for one part of the input: a field, or the parameters."""

    label: str
    names: tuple[str, ...]  # of the parameters; none for a field
    columns: slice
    extent: Extent
    shape: Shape

    def warnings(self, inputs: np.ndarray, shapes: bool) -> list[str]:
        """Of values out of range and, with `shapes`, of new shapes or combinations, which take longer to find."""
        values, field = inputs[:, self.columns], not self.names
        sentences, unlike = [], self.shape.unlike(values) if shapes else np.zeros(len(values), bool)
        for k, rows, text in self.extent.findings(values, field):
            sentences.append(_sentence(rows, len(values), f"{self.label if field else self.names[k]} {text}"))
            unlike[rows] = False
        if unlike.any():
            text = (
                "is unlike every training sample in shape; check the order of its nodes"
                if field
                else "are each in range, but were never combined like this in training"
            )
            sentences.append(_sentence(np.flatnonzero(unlike), len(values), f"{self.label} {text}"))
        return sentences


def guards_of(train: Dataset) -> list[Guard]:
    """A guard for each part of the inputs."""
    guards, named, count = [], train.parameter_names, 0
    for part in train.input_parts:
        columns = slice(*part.columns.indices(train.inputs.shape[1])[:2])
        values, field = train.inputs[:, columns], bool(part.space or part.loads)
        numbers = range(count, count if field else count + values.shape[1])
        names = tuple(f"parameter {named[k]!r}" if k < len(named) else f"parameter {k}" for k in numbers)
        label = f"the {'history' if part.loads else 'field'} {part.name!r}" if field else "the parameters"
        guards.append(Guard(label, names, columns, Extent.of(values, field), Shape.of(values, part.space)))
        count += 0 if part.space else values.shape[1]
    return guards


def _sentence(rows: np.ndarray, total: int, text: str) -> str:
    others = f" {len(rows)} of the {total} samples are affected." if len(rows) > 1 else ""
    return f"In sample {rows[0]}, {text}.{others} The prediction and its error bound may be far off."


def _threshold(values: np.ndarray) -> np.ndarray:
    """For each column, a value that new rows hardly ever exceed."""
    threshold, wide = values.max(axis=0) + _margin(values), _spans_decades(values)
    threshold = np.maximum(threshold, values.max(axis=0) * _unseen_factor(values, _TAIL))
    logs = np.log(np.where(wide, values, 1))
    return np.where(wide, np.maximum(threshold, np.exp((logs.max(axis=0) + _margin(logs)).clip(max=700))), threshold)


def _unseen_factor(values: np.ndarray, tail: float | np.ndarray) -> np.ndarray:
    """By how many times a positive column may exceed its largest value, in a long tail that few rows did not show."""
    middle = np.median(values, axis=0)
    positive = (middle > 0) & (values.min(axis=0) >= 0)
    above = np.log(np.where(positive, values / np.where(positive, middle, 1), 1).clip(1))
    spread = np.sqrt(2 * np.mean(above**2, axis=0)).clip(max=_WIDEST)
    return np.exp(spread * tail / max(len(values), _FEWEST_MEASURED))


def _margin(values: np.ndarray) -> np.ndarray:
    """How far above each column's largest value a threshold must be: far for a long tail, few rows or many columns."""
    count, columns = values.shape
    top, tail = values.max(axis=0), np.quantile(values, 0.8, axis=0)
    return np.maximum(1.5 * (top - tail), np.ptp(values, axis=0) * (0.1 + (10 + 5 * math.log(columns)) / count))


def _spans_decades(values: np.ndarray) -> np.ndarray:
    """Which columns are positive with a long upper tail, and so are better judged by their logarithms."""
    return (values.min(axis=0) > 0) & (values.max(axis=0) > 3 * np.median(values, axis=0))


def _summaries(values: np.ndarray, field: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest value, the highest and the size, `(samples, quantities)` each."""
    if not field:
        values = np.asarray(values, np.float64)
        return values, values, np.abs(values)
    rows = np.stack([values.min(axis=1), values.max(axis=1), _rms(values)], axis=1)
    return rows[:, :1], rows[:, 1:2], rows[:, 2:]


def _chunks(values: np.ndarray) -> Iterator[np.ndarray]:
    size = max(1, _VALUES_AT_ONCE // values.shape[1])
    return (np.asarray(values[start : start + size], np.float64) for start in range(0, len(values), size))


def _rms(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", x, x, dtype=np.float64) / max(1, x.shape[1]))


def _neighbours(space: FESpace | None) -> np.ndarray:
    components = getattr(space, "components", 1)  # a NodeSet has none
    if space is None or space.dim == components:
        return np.empty(0, np.int32)
    from scipy.spatial import KDTree  # slow to import, and of no use in prediction

    nodes = space.nodes[::components]
    nearest = KDTree(nodes).query(nodes, k=2)[1][:, 1]
    return (nearest[:, None] * components + np.arange(components)).ravel().astype(np.int32)
