"""How a report's figures are written for people."""

import math

_BASELINES = {"training_mean": "training mean", "ridge": "linear map"}


def percent(fraction: float | None) -> str:
    """A fraction in percent, to three digits."""
    if fraction is None or not math.isfinite(fraction):
        return "undefined"
    if fraction < 9.99:  # from here on, three digits would need an exponent
        return f"{100 * fraction:.3g}%"
    return f"{100 * fraction:,.0f}%"


def counted(count: int, noun: str) -> str:
    """The count with a noun whose plural ends in s, as in "1 load" and "3 loads"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def baseline_name(key: str) -> str:
    return _BASELINES.get(key, key.replace("_", " "))
