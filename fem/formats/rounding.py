"""Telling a real difference between numbers from the rounding that files bring, however far from zero they lie."""

import numpy as np

_PRINTED_DIGITS = range(6, 13)  # six are the fewest that programs print
_MOST_ROUNDING = 1e-3  # of the extent: numbers that look coarser than this were chosen round, and not rounded
_ARITHMETIC = 16  # units in the last place that a few operations leave


def is_rounding(difference: float, share: float, extent: float, *arrays: np.ndarray) -> bool:
    """Whether a `difference` between numbers of the `arrays` is too small to mean anything.

    It is if it stays within a `share` of their `extent`. Far from zero, few digits can make a larger difference, but
    that counts as rounding only if one of the arrays really has so few. A difference that is NaN is no evidence.
    """
    excess = difference - share * extent
    if not excess > 0:
        return True
    last_place = max(float(np.spacing(np.abs(array).max())) for array in arrays)
    if excess <= _ARITHMETIC * last_place:
        return True
    return excess <= _MOST_ROUNDING * extent and excess <= max(map(_resolution, arrays))


def _resolution(array: np.ndarray) -> float:
    """The step between the largest numbers, if all were printed with few digits or kept in single precision."""
    sizes = np.abs(array).astype(np.float64)
    sizes = sizes[sizes >= np.finfo(np.float32).tiny]  # zero has no digits
    if not sizes.size:
        return 0.0
    leading = 10.0 ** np.floor(np.log10(sizes))
    for digits in _PRINTED_DIGITS:
        steps = leading / 10 ** (digits - 1)
        counts = sizes / steps
        if (np.abs(counts - np.round(counts)) <= _ARITHMETIC * np.spacing(counts)).all():
            return float(steps.max())
    with np.errstate(over="ignore"):
        single = sizes.astype(np.float32)
    return float(np.spacing(single.max())) if np.array_equal(single, sizes) else 0.0
