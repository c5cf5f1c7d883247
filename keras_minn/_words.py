"""How a report's figures are written for people."""

import math

_BASELINES = {"training_mean": "training mean", "ridge": "linear map"}


def percent(fraction: float | None) -> str:
    if fraction is None or not math.isfinite(fraction):
        return "undefined"
    return f"{100 * fraction:.3g}%" if fraction < 9.99 else f"{100 * fraction:,.0f}%"


def baseline_name(key: str) -> str:
    return _BASELINES.get(key, key.replace("_", " "))
