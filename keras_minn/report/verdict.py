"""Say in plain words what a report's errors mean, and what would lower them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._words import counted, percent
from ..stopping import Stop

_BETTER = 0.9  # of a baseline's error: any more is no real gain
_GAP = 2  # test error over training error, beyond which samples are what is lacking
_GOOD = 0.01  # an error this low is within most simulations' own, and needs no advice
_EXACT = 1e-4  # no sample with an error this low is worth a caveat
_TAIL = 5  # worst error over median
_HIDDEN_PEAK = 1.5  # the error of the peak over that of the field, beyond which the latter misleads
_FEW_TESTS = 10
_STILL_FALLING = 0.95  # the best loss, over the best before the last quarter of the epochs
_FEWEST_EPOCHS = 4  # a shorter curve has no last quarter


def verdict(report: Mapping[str, Any], history: Mapping[str, Sequence[float]]) -> list[str]:
    """Sentences on the figures of `report`: how the surrogate compares, then what it needs, then any caveats."""
    error = report["test_error"]
    if not math.isfinite(error):
        return ["The test error is undefined, as training diverged. Do not use this surrogate."]
    mean = _known(report["baselines"].get("training_mean"))
    linear = _known(report["baselines"].get("ridge"))
    sentences = [_comparison(error, mean, linear)]
    if advice := _advice(report, history, mean, linear):
        sentences.append(advice)
    return sentences + _caveats(report)


def on_shapes(report: Mapping[str, Any]) -> list[str]:
    """Sentences on whether shapes that vary were morphed, and whether the inputs explain them."""
    geometry = report.get("geometry", {})
    sentences = []
    if reason := geometry.get("not_morphed_because"):
        sentences.append(f"The shapes were not morphed onto one mesh, since {reason}.")
    if geometry.get("points_error") is not None:
        error = f"a shape that is left out is predicted to {100 * geometry['points_error']:.2g}% of its size"
        if geometry["needs_mesh"]:
            sentences.append(f"The inputs do not explain the shapes, so a prediction needs its mesh: {error}.")
        else:
            sentences.append(f"The inputs explain the shapes, so a prediction needs no mesh: {error}.")
    return sentences


def _advice(
    report: Mapping[str, Any], history: Mapping[str, Sequence[float]], mean: float, linear: float
) -> str | None:
    """What would lower the error, given those of the training `mean` and of the `linear` map."""
    error = report["test_error"]
    if error <= _GOOD or linear <= _EXACT:
        return None
    if error > _GAP * report["train_error"]:
        return (
            f"To do better it needs more samples: its error on the {report['train_samples']:,} that it was trained "
            f"on is {percent(report['train_error'])}, well below that on new ones."
        )
    if report.get("stop_code") in (Stop.TIME, Stop.EPOCHS) and _still_falling(history):
        return "To do better it needs more time: training was cut off while the error was falling."
    if error > _BETTER * mean:
        return (
            "Check that each input lies in the same row as its output, and that the inputs hold all that "
            "varies between the runs; if they do, it needs more samples."
        )
    if error > _BETTER * linear:
        return "To beat the linear map it needs more samples or more time, unless the data is linear."
    return None


def _caveats(report: Mapping[str, Any]) -> list[str]:
    caveats = []
    median = report["test_error_median"]
    worst = report["test_error_worst"]
    if worst > max(_TAIL * median, _EXACT):
        caveats.append(
            f"Some inputs are predicted far worse than most: the worst test error is {percent(worst)} and the "
            f"median {percent(median)}."
        )
    peak = report.get("peak")
    if peak and peak["error"] > max(_HIDDEN_PEAK * report["test_error"], _GOOD):
        shortfall = f", and was up to {peak['shortfall']:.3g} too low" if peak["shortfall"] > 0 else ""
        caveats.append(f"The peak is less accurate than the field: it is {percent(peak['error'])} off{shortfall}.")
    if report["test_samples"] < _FEW_TESTS:
        caveats.append(f"These figures are rough, as they rest on {counted(report['test_samples'], 'test sample')}.")
    return caveats


def _comparison(error: float, mean: float, linear: float) -> str:
    own = percent(error)
    if error >= _BETTER * mean:
        return (
            f"The surrogate is no better than always answering with the training mean ({own} against "
            f"{percent(mean)}), so do not rely on it."
        )
    if error >= _BETTER * linear:
        return f"The surrogate is no better than a linear map ({own} against {percent(linear)})."
    beaten = {"a linear map": linear, "the training mean": mean}
    others = " and ".join(f"{percent(value)} for {name}" for name, value in beaten.items() if value < math.inf)
    if not others:
        return f"The surrogate's test error is {own}."
    return f"The surrogate beats the plain predictors: its test error is {own}, against {others}."


def _known(error: float | None) -> float:
    """A baseline that is missing counts as infinitely wrong."""
    return math.inf if error is None or math.isnan(error) else error


def _still_falling(history: Mapping[str, Sequence[float]]) -> bool:
    """Whether the last quarter of the epochs still brought a gain, in validation if that was recorded."""
    recorded = [name for name in history if len(history[name])]
    names = [name for name in recorded if name.startswith("val_")] or recorded
    curve = np.asarray(history[names[0]] if names else (), dtype=float)
    curve = curve[np.isfinite(curve)]
    if len(curve) < _FEWEST_EPOCHS:
        return True
    earlier = curve[: 3 * len(curve) // 4]
    return bool(curve.min() < _STILL_FALLING * earlier.min())
