"""Which runs of one output went wrong, and how.

A run is judged twice: by its values, and by the logarithm of its size with its pattern and its span. Outputs that pass
through zero suit the first, and those over decades the second. It is suspect if it is an outlier one way and the other
way does not explain it. Runs that are off alike and lie together in the design show a real jump, and stay.
"""

from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from fem.roster import Cause

from .design import Design
from .jumps import lie_together
from .residuals import Regressions, Residuals
from .sketch import Sketch

_FEWEST_JUDGED = 10  # runs; fewer do not predict one another
_BLOCK = 150  # runs that are judged together, so that the cost grows only as their number
_SAME = 1e-3  # of a run's size: repeats that differ by less are one
_LEAST_MISS = 0.15  # of a run's size: one that is off by less does little harm
_LEAST_SPAN = np.log(1.5)
_EXPLAINED = 0.4  # of one way's miss: if the other way misses by less, the run is sound
_BLOWN_UP = 1e3  # times the span of the next run
_DIVERGED = 10.0  # times the expected size
_STEEP = 30.0  # times the expected size, that a sound run may have at the end of a parameter's range
_BENT = 0.5  # of its size, that the pattern of such a run may be off
_LARGE = 0.9  # the quantile of the sizes from which a run is one of the largest
_BEYOND_RANGE = 2.0  # times that quantile, that a number of either sign may be off where it is hard to predict
_NO_REST = 0.5  # of the usual size: where the other runs predict this much, an input of zero does not explain a zero
_FEWEST_BELOW_THRESHOLD = 4  # runs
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
    if len(rows) < _FEWEST_JUDGED or not design.plain.shape[1]:
        return found

    distinct = design.take(rows)
    outliers: list[list[_Outlier]] = [[] for _ in sketches]
    for block in distinct.blocks(_BLOCK):
        part = distinct.take(block)
        regressions = Regressions(part)
        for own, sketch in zip(outliers, sketches, strict=True):
            own += _outliers(regressions, part, sketch.take(rows[block]), block)
    for confirmed, candidates in zip(found, outliers, strict=True):
        for outlier in _unexcused(distinct, candidates):
            repeats = np.flatnonzero(originals == rows[outlier.run])
            confirmed += [replace(outlier, run=int(run)) for run in repeats]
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


class _Fits(NamedTuple):
    """What the other runs predict of each: its values, its pattern, and the logarithms of its size and span."""

    values: Residuals
    pattern: Residuals
    size: Residuals
    span: Residuals

    @classmethod
    def of(cls, regressions: Regressions, sketch: Sketch, usable: np.ndarray) -> "_Fits":
        size = regressions.robust(_logarithms(sketch.sizes), usable, _LEAST_MISS)
        sizes = np.exp(size.expected[:, 0])
        usable = usable & ~size.outlying
        values = regressions.robust(sketch.values, usable, _LEAST_MISS * sizes.clip(min=np.median(sizes)))
        pattern = regressions.robust(sketch.patterns, usable, _LEAST_MISS)
        span = regressions.robust(_logarithms(sketch.spans), usable, _LEAST_SPAN)
        return cls(values, pattern, size, span)


def _outliers(regressions: Regressions, design: Design, sketch: Sketch, numbers: np.ndarray) -> list[_Outlier]:
    """The outliers among one block of runs, which have these `numbers` among all."""
    is_uniform_as_a_rule = np.mean(sketch.spans == 0) > 0.5
    still = sketch.sizes == 0 if is_uniform_as_a_rule else sketch.still
    usable = sketch.whole & ~still & (sketch.sizes > 0)
    if usable.sum() < _FEWEST_JUDGED:
        return []
    fits = _Fits.of(regressions, sketch, usable)
    expected_sizes = np.exp(fits.size.expected[:, 0])
    usual_size = np.median(expected_sizes)
    sizes = sketch.sizes / expected_sizes
    spans = sketch.spans / np.exp(fits.span.expected[:, 0])
    scaled_misses = np.linalg.norm(sketch.values - expected_sizes[:, None] * fits.pattern.expected, axis=1)
    plain_misses = np.linalg.norm(sketch.values - fits.values.expected, axis=1)

    is_off_scaled = (fits.size.outlying | fits.pattern.outlying) & (plain_misses > _EXPLAINED * scaled_misses)
    if _has_threshold(design, still):  # near which the output's logarithm says nothing
        is_off_scaled &= plain_misses > np.where(still, _NO_REST, _LEAST_MISS) * usual_size
    if _passes_through_zero(sketch):  # where its logarithm has a pole
        is_off_scaled &= plain_misses > _BEYOND_RANGE * np.quantile(sketch.sizes, _LARGE)
    is_off_plain = fits.values.outlying & (scaled_misses > _EXPLAINED * plain_misses)
    has_spike = fits.span.outlying & (spans > 1) & (spans > np.exp(_LEAST_SPAN) * sizes)
    is_at_rest = design.may_rest(still) & (plain_misses < _NO_REST * usual_size)
    is_sound = is_at_rest | fits.size.jumps | fits.pattern.jumps | fits.values.jumps

    misses = np.minimum(scaled_misses, plain_misses) / expected_sizes
    deviations = np.hstack([sketch.patterns - fits.pattern.expected, _logarithms(sizes), _logarithms(spans)])
    large_size = np.quantile(sketch.sizes[usable], _LARGE)
    found = []
    for run in np.flatnonzero(sketch.whole & (is_off_scaled | is_off_plain | has_spike) & ~is_sound):
        cause = Cause.EMPTY if still[run] else _cause(sizes[run], spans[run], bool(fits.pattern.outlying[run]))
        may_collapse = cause is Cause.UNLIKE and sizes[run] > 1 and sketch.sizes[run] >= large_size
        if not may_collapse:  # a part that yields at last is just what its designer must learn of
            found.append(_Outlier(int(numbers[run]), cause, sizes[run], spans[run], misses[run], deviations[run]))
    return found


def _passes_through_zero(sketch: Sketch) -> bool:
    """Whether it is one number, which has each sign in several runs."""
    values = sketch.values
    rarer = min(np.count_nonzero(values > 0), np.count_nonzero(values < 0))
    return bool(values.shape[1] == 1 and rarer >= _FEWEST_BELOW_THRESHOLD)


def _has_threshold(design: Design, still: np.ndarray) -> bool:
    """Whether the output sets in only beyond some inputs, as plastic strain does, so that still runs lie together."""
    runs = np.flatnonzero(still)
    are_many = len(runs) >= _FEWEST_BELOW_THRESHOLD
    return design.is_region(still) or (are_many and still[design.nearest(runs, 2)].mean() > 0.5)


def _logarithms(values: np.ndarray) -> np.ndarray:
    return np.log(values.clip(min=_TINY))[:, None]


def _cause(size: float, span: float, has_other_pattern: bool) -> Cause:
    if size > _DIVERGED:
        return Cause.DIVERGED
    if span > np.exp(_LEAST_SPAN) * max(size, 1):
        return Cause.WILD_VALUES
    if size < 1 and not has_other_pattern:
        return Cause.PARTLY_LOADED
    return Cause.UNLIKE


def _unexcused(design: Design, outliers: list[_Outlier]) -> list[_Outlier]:
    """The outliers that neither lie together beyond a jump, nor may be sound extremes."""
    if not outliers:
        return []
    runs = np.array([outlier.run for outlier in outliers])
    together = lie_together(design, runs, np.array([outlier.deviation for outlier in outliers]))
    return [each for each in compress(outliers, ~together) if not _may_be_extreme(design, each)]


def _may_be_extreme(design: Design, outlier: _Outlier) -> bool:
    """Whether it alone has its kind of input, or lies at the end of a range where the output may well change fast."""
    if outlier.cause is Cause.EMPTY:
        return False
    alone = np.arange(len(design)) == outlier.run
    rises = np.exp(_LEAST_MISS) < outlier.size < _STEEP and outlier.cause is not Cause.WILD_VALUES
    bends = outlier.cause is Cause.UNLIKE and outlier.miss < _BENT
    return design.is_level(alone) or ((rises or bends) and design.is_end(alone))
