"""Say in plain words what a report's errors mean, and what would lower them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._words import percent
from ..stopping import Stop

_BETTER = 0.9  # of a baseline's error: any more is no real gain
_GAP = 2  # test error over training error, beyond which samples are what is lacking
_GOOD = 0.01  # an error this low is within most simulations' own, and needs no advice
_EXACT = 1e-4  # no sample with an error this low is worth a caveat
_TAIL = 5  # worst error over median
_FEW_TESTS = 10
_STILL_FALLING = 0.95  # the best loss, over the best before the last quarter of the epochs


def verdict(report: Mapping[str, Any], history: Mapping[str, Sequence[float]]) -> list[str]:
    """Sentences on the figures of `report`: how the surrogate compares, then what it needs, then any caveats."""
    error, fitted, samples = report["test_error"], report["train_error"], report["train_samples"]
    if not math.isfinite(error):
        return ["The test error is undefined, as training diverged. Do not use this surrogate."]
    mean, linear = (_known(report["baselines"].get(key)) for key in ("training_mean", "ridge"))
    sentences = [_comparison(error, mean, linear)]
    if error > _GOOD and linear > _EXACT:
        if error > _GAP * fitted:
            sentences.append(
                f"To do better it needs more samples: its error on the {samples:,} that it was trained on is "
                f"{percent(fitted)}, well below that on new ones."
            )
        elif report.get("stop_code") in (Stop.TIME, Stop.EPOCHS) and _still_falling(history):
            sentences.append("To do better it needs more time: training was cut off while the error was falling.")
        elif error > _BETTER * mean:
            sentences.append(
                "Check that each input lies in the same row as its output, and that the inputs hold all that "
                "varies between the runs; if they do, it needs more samples."
            )
        elif error > _BETTER * linear:
            sentences.append("To beat the linear map it needs more samples or more time, unless the data is linear.")
    median, worst = report["test_error_median"], report["test_error_worst"]
    if worst > max(_TAIL * median, _EXACT):
        sentences.append(
            f"Some inputs are predicted far worse than most: the worst test error is {percent(worst)} and the "
            f"median {percent(median)}."
        )
    if (tests := report["test_samples"]) < _FEW_TESTS:
        sentences.append(f"These figures are rough, as they rest on {tests} test sample{'s' * (tests > 1)}.")
    return sentences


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
    return math.inf if error is None or math.isnan(error) else error


def _still_falling(history: Mapping[str, Sequence[float]]) -> bool:
    name = min((name for name in history if len(history[name])), key=lambda name: name[:4] != "val_", default=None)
    curve = np.asarray(history[name] if name else (), dtype=float)
    curve = curve[np.isfinite(curve)]
    return len(curve) < 4 or bool(curve.min() < _STILL_FALLING * curve[: 3 * len(curve) // 4].min())
