"""Charts of the training and the errors. They are drawn without pyplot, so no backend is chosen or changed."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fem.output import Output

from .._words import baseline_name, percent

_FEW_EPOCHS = 30  # a shorter curve has a dot at each
_BINS = 60
_WIDEST_RANGE = 1e8  # of the histogram's logarithmic axis; smaller errors are counted in its first bin
_LEAST_ERROR = 1e-8  # an exact model is drawn at this error, to fit the logarithmic axis
_MARGIN = 1.2  # the histogram's axis reaches this many times beyond the values at each end


def training_figure(history: Mapping[str, Sequence[float]]) -> Figure:
    """Each recorded quantity against the epoch, beside its validation twin."""
    names = list(dict.fromkeys(name.removeprefix("val_") for name in history)) or ["loss"]
    figure = Figure((5.5 * len(names), 3.6), layout="constrained")
    for ax, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for key, label in ((name, "training"), (f"val_{name}", "validation")):
            values = np.asarray(history.get(key, ()), dtype=float)
            if not values.size:
                continue
            marker = "." if values.size < _FEW_EPOCHS else ""
            ax.plot(np.arange(values.size) + 1, values, marker=marker, label=label)
            ax.legend()
            if np.all(values > 0):
                ax.set_yscale("log")
        ax.set(xlabel="epoch", ylabel=name.replace("_", " "))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def errors_figure(errors: np.ndarray, baselines: Mapping[str, float | None]) -> Figure:
    """A histogram of the test errors, with a line at their mean and at each baseline's."""
    marks = {"surrogate": float(np.mean(errors))} | {baseline_name(key): value for key, value in baselines.items()}
    lines = {name: value for name, value in marks.items() if value is not None and 0 < value < np.inf}
    errors = errors[np.isfinite(errors)]
    shown = np.array([*errors[errors > 0], *lines.values()] or [1])
    low = max(shown.min(), shown.max() / _WIDEST_RANGE) / _MARGIN
    high = _MARGIN * shown.max()
    figure = Figure((9, 3.2), layout="constrained")
    ax = figure.subplots()
    counts, edges = np.histogram(errors.clip(low), np.geomspace(low, high, _BINS + 1))
    ax.stairs(counts, edges, fill=True, alpha=0.5)
    for k, (name, value) in enumerate(lines.items()):
        ax.axvline(value, color=f"C{k}", linestyle="--" if k else "-", label=f"{name}: {percent(value)}")
    if lines:
        figure.legend(loc="outside upper center", ncols=len(lines), frameon=False)
    ax.set(xscale="log", xlim=(low, high), xlabel="relative test error", ylabel="samples")
    _in_percent(ax.xaxis, low, high)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def time_figure(truth: Output, predictions: np.ndarray) -> Figure:
    """The test error of each step, relative to the root mean square norm of its run's steps."""
    usual = truth.sizes / np.sqrt(truth.known.sum(axis=1))
    errors = np.where(truth.known, np.sqrt(truth.missed(predictions)) / usual[:, None], np.nan)
    times = np.nanmax(np.atleast_2d(np.asarray(truth.times)), axis=0)
    figure = Figure((9, 3.2), layout="constrained")
    ax = figure.subplots()
    low, median, high = np.nanquantile(errors, (0, 0.5, 1), axis=0)
    ax.fill_between(times, low, high, alpha=0.25, label="all test runs")
    ax.plot(times, median, label="median")
    ax.set(xlabel="time", ylabel="relative test error", ylim=(0, None))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: percent(value)))
    ax.legend()
    return figure


def candidates_figure(report: Mapping[str, Any]) -> Figure:
    """Validation error against predictions a second, for all that was tried and for the model that was chosen."""
    figure = Figure((9, 4), layout="constrained")
    ax = figure.subplots()
    tried = [each for each in report["candidates"] if each.get("rate") and each["validation_error"] is not None]
    families = dict.fromkeys(each["family"] for each in tried)
    for family, marker in zip(families, cycle("osD^vP"), strict=False):
        members = [each for each in tried if each["family"] == family]
        rates = [each["rate"] for each in members]
        errors = [max(each["validation_error"], _LEAST_ERROR) for each in members]
        ax.plot(rates, errors, marker, label=family)
    ax.plot(report["rate"], max(report["validation_error"], _LEAST_ERROR), "ko", ms=16, mfc="none", label="chosen")
    if report.get("least_rate"):
        ax.axvline(report["least_rate"], color="grey", linestyle="--", label="the least rate asked for")
    ax.set(xscale="log", yscale="log", xlabel="predictions a second", ylabel="validation error")
    ax.margins(0.12)
    _in_percent(ax.yaxis, *ax.get_ylim())
    figure.legend(loc="outside right upper", frameon=False, labelspacing=1)
    return figure


def _in_percent(axis: Any, low: float, high: float) -> None:
    """Label a logarithmic axis in percent: at 1, 2 and 5 if it spans under three decades, and else at each decade."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: percent(value)))
    axis.set_minor_formatter(NullFormatter())
