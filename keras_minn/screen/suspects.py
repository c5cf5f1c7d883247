"""Which runs of one output went wrong, and how.

A run is judged twice: by its values, and by the logarithm of its size with its pattern and its span. Outputs that pass
through zero suit the first, and those over decades the second. It is suspect if it is an outlier one way and the other
way does not explain it. Runs that are off alike and lie together in the design show a real jump, and stay.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from fem.roster import Cause

from .design import Design
from .residuals import Regressions
from .sketch import Sketch

FEWEST_JUDGED = 10  # runs; fewer do not predict one another
_BLOCK = 150  # runs that are judged together, so that the cost grows only as their number
_SAME = 1e-3  # of a run's size: repeats that differ by less are one
_LEAST_MISS = 0.15  # of a run's size: one that is off by less does little harm
_LEAST_SPAN = np.log(1.5)
_EXPLAINED = 0.4  # of one way's miss: if the other way misses by less, the run is sound
_BLOWN_UP = 1e3  # times the span of the next run
_DIVERGED = 10.0  # times the expected size
_STEEP = 30.0  # times the expected size, that a sound run may have at the end of a parameter's range
_ALIKE = 0.6  # of the larger: how far the deviations of two runs beyond one jump may differ
_NEIGHBOURS = 3
_FEWEST_IN_POCKET = 3
_TINY = 1e-150


@dataclass(frozen=True)
class Suspect:
    """A run, and how many times the expected `size` and `span` it has. It `misses` by this share of that size."""

    run: int
    cause: Cause
    size: float
    span: float
    miss: float


def suspects(design: Design, sketches: list[Sketch]) -> list[list[Suspect]]:
    """The suspect runs of each output."""
    found = [_blown_up(design, sketch) for sketch in sketches]
    judged = np.ones(len(design), bool)
    judged[[suspect.run for own in found for suspect in own]] = False
    originals = _originals(design, sketches)
    rows = np.flatnonzero(judged & (originals == np.arange(len(design))))
    if len(rows) < FEWEST_JUDGED or not design.plain.shape[1]:
        return found

    distinct = design.take(rows)
    outliers: list[list[_Outlier]] = [[] for _ in sketches]
    for block in distinct.blocks(_BLOCK):
        part = distinct.take(block)
        regressions = Regressions(part)
        for own, sketch in zip(outliers, sketches, strict=True):
            own += _outliers(regressions, part, sketch.take(rows[block]), block)
    for own, candidates in zip(found, outliers, strict=True):
        for outlier in _without_jumps(distinct, candidates):
            repeats = np.flatnonzero(originals == rows[outlier.run])
            own += [Suspect(int(run), outlier.cause, outlier.size, outlier.span, outlier.miss) for run in repeats]
    return found


@dataclass(frozen=True)
class _Outlier(Suspect):
    """A run that is suspect unless others are off as it is. Its `deviation` is relative to what was expected."""

    deviation: np.ndarray


def _blown_up(design: Design, sketch: Sketch) -> list[Suspect]:
    """The runs beyond a gap of several decades, which takes no regression to see, however few runs there are."""
    spans = np.sort(sketch.spans[sketch.spans > 0])
    middle = len(spans) // 2
    for below, above in pairwise(spans[middle:]):
        spread = below / spans[middle // 2]  # a sweep over decades has wide gaps between all its runs
        if above / below < _BLOWN_UP * spread:
            continue
        beyond = sketch.spans >= above
        if design.is_level(beyond):
            return []
        usual = spans[middle]
        sizes = sketch.sizes / max(float(np.median(sketch.sizes)), _TINY)
        return [
            Suspect(int(run), Cause.DIVERGED, sizes[run], sketch.spans[run] / usual, sizes[run])
            for run in np.flatnonzero(beyond)
        ]
    return []


def _originals(design: Design, sketches: list[Sketch]) -> np.ndarray:
    """For each run, the first that it repeats in its inputs and outputs. Repeats would vouch for one another."""
    originals = np.arange(len(design))
    earlier: dict[bytes, list[int]] = {}
    for run, place in enumerate(design.plain):
        same_inputs = earlier.setdefault(place.tobytes(), [])
        originals[run] = next((other for other in same_inputs[:_BLOCK] if _agree(sketches, run, other)), run)
        if originals[run] == run:
            same_inputs.append(run)
    return originals


def _agree(sketches: list[Sketch], run: int, other: int) -> bool:
    for sketch in sketches:
        apart = np.linalg.norm(sketch.values[run] - sketch.values[other]) + abs(sketch.spans[run] - sketch.spans[other])
        if apart > _SAME * sketch.sizes[run]:
            return False
    return True


def _outliers(regressions: Regressions, design: Design, sketch: Sketch, numbers: np.ndarray) -> list[_Outlier]:
    """The outliers among one block of runs, which have these `numbers` among all."""
    still = sketch.still if (sketch.spans > 0).mean() > 0.5 else sketch.sizes == 0
    usable = sketch.whole & ~still & (sketch.sizes > 0)
    if usable.sum() < FEWEST_JUDGED:
        return []
    log_sizes = np.log(sketch.sizes.clip(min=_TINY))[:, None]
    by_size = regressions.robust(log_sizes, usable, _LEAST_MISS)
    sizes = np.exp(by_size.expected[:, 0])
    usable &= ~by_size.outlying
    by_pattern = regressions.robust(sketch.patterns, usable, _LEAST_MISS)
    log_spans = np.log(sketch.spans.clip(min=_TINY))[:, None]
    by_span = regressions.robust(log_spans, usable, _LEAST_SPAN)
    spans = np.exp((log_spans - by_span.expected)[:, 0].clip(max=-np.log(_TINY)))
    by_values = regressions.robust(sketch.values, usable, _LEAST_MISS * np.maximum(sizes, np.median(sizes)))

    scaled = sizes[:, None] * by_pattern.expected
    scaled_misses = np.linalg.norm(sketch.values - scaled, axis=1)
    plain_misses = np.linalg.norm(sketch.values - by_values.expected, axis=1)
    is_off_scaled = (by_size.outlying | by_pattern.outlying) & (plain_misses > _EXPLAINED * scaled_misses)
    is_off_plain = by_values.outlying & (scaled_misses > _EXPLAINED * plain_misses)
    has_spike = by_span.outlying & (spans > 1) & (spans * sizes > np.exp(_LEAST_SPAN) * sketch.sizes)
    # No logarithm predicts zero, so that a run at rest is an outlier unless the plain values speak for it.
    is_off_scaled &= ~design.may_rest(still)

    found = []
    for run in np.flatnonzero(sketch.whole & (is_off_scaled | is_off_plain | has_spike)):
        size = sketch.sizes[run] / sizes[run]
        if _may_be_extreme(design, run, size) and not still[run]:
            continue
        cause = Cause.EMPTY if still[run] else _cause(size, spans[run], bool(by_pattern.outlying[run]))
        misses = min(scaled_misses[run], plain_misses[run]) / sizes[run]
        deviation = np.r_[sketch.patterns[run] - by_pattern.expected[run], np.log([size + _TINY, spans[run] + _TINY])]
        found.append(_Outlier(int(numbers[run]), cause, size, spans[run], misses, deviation))
    return found


def _may_be_extreme(design: Design, run: int, size: float) -> bool:
    """Whether it alone has its kind of input, or lies at the end of a range where the output may well rise steeply."""
    alone = np.arange(len(design)) == run
    return design.is_level(alone) or (np.exp(_LEAST_MISS) < size < _STEEP and design.is_end(alone))


def _cause(size: float, span: float, has_other_pattern: bool) -> Cause:
    if size > _DIVERGED:
        return Cause.DIVERGED
    if span > np.exp(_LEAST_SPAN) * max(size, 1):
        return Cause.WILD_VALUES
    if size < 1 and not has_other_pattern:
        return Cause.PARTLY_LOADED
    return Cause.UNLIKE


def _without_jumps(design: Design, outliers: list[_Outlier]) -> list[_Outlier]:
    """The outliers without those that are off alike and fill a region of the design, or a pocket inside it."""
    if len(outliers) < 2:
        return outliers
    runs = np.array([outlier.run for outlier in outliers])
    deviations = np.array([outlier.deviation for outlier in outliers])
    lengths = np.linalg.norm(deviations, axis=1)
    alike = cdist(deviations, deviations) < _ALIKE * np.maximum.outer(lengths, lengths)
    near = (design.nearest(runs, _NEIGHBOURS)[:, :, None] == runs).any(axis=1)

    _, pockets = connected_components(alike & near, directed=False)
    is_sound = np.bincount(pockets)[pockets] >= _FEWEST_IN_POCKET
    count, kinds = connected_components(alike, directed=False)
    for members in [np.ones(len(runs), bool), *(kinds == kind for kind in range(count))]:
        if design.is_region(np.isin(np.arange(len(design)), runs[members])):
            is_sound |= members & (np.bincount(kinds)[kinds] > 1)
    return [outlier for outlier, sound in zip(outliers, is_sound, strict=True) if not sound]
