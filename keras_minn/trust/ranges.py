"""How far a parameter may lie beyond its values in training, and still come from the same source.

A plan, such as a grid or a Latin hypercube, shows its limits. Values drawn at random may have a tail that was not
seen. They are weighed against four laws: uniform and normal, each in the values and in their logarithms. The range
reaches as far as any of these that fits would now and then go, but never much over half its own length further.
"""

import math
from typing import NamedTuple

import numpy as np

_LEAST_MARGIN = 0.05  # of the range in training
_MOST_MARGIN, _MOST_MARGIN_A_LOGARITHM = 0.5, 0.1  # likewise; the latter for the logarithm of the parameters' count
_ENOUGH = 24  # runs; fewer span less of their source, and get a wider margin
_FALSE_ALARMS, _FALSE_ALARMS_A_RUN = 0.002, 0.2  # the share of new samples that may fall outside: the less of these
_UNIFORM_ODDS = 2  # against a normal law, before any value is seen
_FEWEST_DRAWN = 4  # values; fewer say nothing of their law
_FEWEST_STRATA = 20  # with fewer, random values may lie as evenly as a Latin hypercube's
_STRATA = 1.3  # how many of them such a hypercube's value lies from its even place at most
_EXACTLY_EVEN = 1e-3  # of the range
_REPEATS = 6  # of each level on average, after which no other level is likely
_NEAR_ZERO = 0.3  # of the median
_LARGEST_LOGARITHM = 700  # of a float64


class _Law(NamedTuple):
    """A law that was fitted to some values, or to their logarithms."""

    values: np.ndarray
    is_uniform: bool
    is_logarithmic: bool


def likely_ranges(values: np.ndarray) -> np.ndarray:
    """The least and the greatest likely value of each column, as `(2, columns)`. They are infinite if unknown."""
    runs = np.unique(np.asarray(values, np.float64), axis=0)
    count, columns = runs.shape
    chance = min(_FALSE_ALARMS, _FALSE_ALARMS_A_RUN / count) / (2 * columns)
    most_margin = _MOST_MARGIN + _MOST_MARGIN_A_LOGARITHM * math.log(columns)
    most_margin *= max(1, math.sqrt(_ENOUGH / count))
    return np.transpose([_likely_range(column, chance, most_margin) for column in runs.T])


def _likely_range(column: np.ndarray, chance: float, most_margin: float) -> np.ndarray:
    """The range that a new value leaves with this `chance` at each end."""
    levels, repeats = np.unique(column, return_counts=True)
    if len(levels) == 1 or len(column) < _FEWEST_DRAWN:
        return np.array([-np.inf, np.inf])
    is_positive = levels[0] > 0
    margin = max(_LEAST_MARGIN, _STRATA / len(column))
    # A plan runs each level equally often, except for a base level.
    is_balanced = np.count_nonzero(repeats > repeats.min()) <= 1
    if is_balanced and _is_even(levels):
        return _widened(levels, margin)
    if is_balanced and is_positive and _is_even(np.log(levels)):
        return _exp(_widened(np.log(levels), margin))
    if len(column) >= _REPEATS * len(levels):
        return _widened(levels, margin)

    laws = [_Law(column, True, False), _Law(column, False, False)]
    if is_positive:
        laws += [_Law(np.log(column), True, True), _Law(np.log(column), False, True)]
    evidence = np.array([_evidence(law) for law in laws])
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    ends = [_reach(law, chance / weight) for law, weight in zip(laws, weights, strict=True) if weight > 2 * chance]
    best = laws[weights.argmax()]
    widest = _widened(best.values, most_margin)
    least, greatest = _exp(widest) if best.is_logarithmic else widest
    low = np.clip(np.min(ends), least, levels[0])
    if best.is_logarithmic and not best.is_uniform and levels[0] < _NEAR_ZERO * np.median(column):
        low = 0  # an exponential law looks much like this one, but comes far nearer to zero
    return np.array([low, np.clip(np.max(ends), levels[-1], greatest)])


def _is_even(levels: np.ndarray) -> bool:
    """Whether they lie more evenly than chance would put them."""
    count = len(levels)
    gaps = np.abs(levels - np.linspace(levels[0], levels[-1], count))
    allowed = _STRATA / count if count >= _FEWEST_STRATA else _EXACTLY_EVEN
    return bool(gaps.max() <= allowed * np.ptp(levels))


def _evidence(law: _Law) -> float:
    """The logarithm of the values' likelihood, integrated over the law's place and the logarithm of its width."""
    values = law.values
    count = len(values)
    free = count - 1
    if law.is_uniform:
        evidence = math.log(_UNIFORM_ODDS / (count * free)) - free * math.log(np.ptp(values))
    else:
        spread = math.sqrt(math.pi * count) * values.std()
        evidence = math.lgamma(free / 2) - math.log(2 * math.sqrt(count)) - free * math.log(spread)
    if law.is_logarithmic:
        evidence -= free * values.mean()
    return evidence


def _reach(law: _Law, chance: float) -> np.ndarray:
    """The range that a new value of this law leaves with this `chance` at each end."""
    from scipy.special import stdtrit  # slow to import, and of no use in prediction

    values = law.values
    count = len(values)
    if law.is_uniform:
        margin = (chance * (count + 1)) ** (-1 / (count - 1)) - 1
        ends = _widened(values, max(margin, _LEAST_MARGIN))
    else:
        half = stdtrit(count - 1, 1 - chance) * values.std(ddof=1) * math.sqrt(1 + 1 / count)
        ends = values.mean() + np.array([-half, half])
    return _exp(ends) if law.is_logarithmic else ends


def _widened(values: np.ndarray, share: float) -> np.ndarray:
    margin = share * np.ptp(values)
    return np.array([values.min() - margin, values.max() + margin])


def _exp(logarithms: np.ndarray) -> np.ndarray:
    return np.exp(logarithms.clip(max=_LARGEST_LOGARITHM))
