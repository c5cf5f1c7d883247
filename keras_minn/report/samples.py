"""Pictures of test samples beside their predictions."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem import FESpace
from fem.output import Output

_TIMES = 3  # that a run is shown at
_MOST_NUMBERS = 6  # of one output, that get a panel each
_COLUMNS = 3  # of those panels
_WIDE = 2.5  # a flat shape this many times as wide as it is high has its panels one above another
_GRAPH_MARGIN = 0.05  # of a graph's range, above it and below


def sample_figure(sample: Output, prediction: np.ndarray, title: str) -> Figure:
    """One sample: truth and prediction on one scale, and their difference. A run is shown at several times."""
    reached = sample.known[0]
    truth = sample.values[0].reshape(sample.steps, -1)[reached]
    prediction = prediction.reshape(sample.steps, -1)[reached]
    prediction = np.where(np.isfinite(prediction), prediction, 0)  # the title tells of a diverged model
    times = None if sample.times is None else sample.times.ravel()[reached]
    if sample.space is None:
        return _curves_figure(truth, prediction, times, title)

    steps = np.unique(np.linspace(0, len(truth) - 1, _TIMES + 1)[1:].round().astype(int))
    figure, rows = _three_panels_a_step(sample.space, len(steps))
    figure.suptitle(title)
    for axes, step in zip(rows, steps, strict=True):
        when = "" if times is None else f" at {times[step]:.4g}"
        _fields(sample.space, truth[step], prediction[step], axes, when)
    return figure


def parity_figure(truth: Output, predictions: np.ndarray) -> Figure:
    """Each of the numbers against its true value."""
    figure, axes = _panels(truth.dim, "The test samples: a perfect prediction lies on the line")
    by_step = len(truth), truth.steps, truth.dim
    known = truth.values.reshape(by_step)[truth.known]
    predicted = predictions.reshape(by_step)[truth.known]
    for k, ax in enumerate(axes):
        ax.plot(known[:, k], predicted[:, k], ".")
        ax.axline((known[0, k], known[0, k]), slope=1, color="grey", linewidth=1, zorder=0)
        ax.set(xlabel="truth", ylabel="prediction")
    return figure


def _curves_figure(truth: np.ndarray, prediction: np.ndarray, times: np.ndarray | None, title: str) -> Figure:
    """Each of a run's numbers against time."""
    figure, axes = _panels(truth.shape[1], title)
    for k, ax in enumerate(axes):
        ax.plot(times, truth[:, k], label="truth")
        ax.plot(times, prediction[:, k], "--", label="prediction")
        ax.set(xlabel="time")
        ax.legend()
    return figure


def _panels(numbers: int, title: str) -> tuple[Figure, list[Any]]:
    """A figure with a panel for each of the first few of so many `numbers`."""
    count = min(numbers, _MOST_NUMBERS)
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / _COLUMNS)
    figure = Figure((2 + 3.5 * columns, 3.8 * rows), layout="constrained")
    figure.suptitle(title)
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    if numbers > 1:
        for k, ax in enumerate(axes):
            ax.set_title(f"number {k} of {numbers}")
    return figure, axes


def _three_panels_a_step(space: FESpace, steps: int) -> tuple[Figure, np.ndarray]:
    """A figure that suits the shape of the mesh, and its axes as `(steps, 3)`."""
    extent = np.ptp(space.mesh.points, axis=0)
    if len(extent) == 2 and extent[0] > _WIDE * extent[1]:
        figure = Figure((6 + 3 * steps, 7), layout="constrained")
        return figure, figure.subplots(3, steps, squeeze=False).T
    figure = Figure((12, 3.6 * steps), layout="constrained")
    return figure, figure.subplots(steps, 3, squeeze=False)


def _fields(space: FESpace, truth: np.ndarray, prediction: np.ndarray, axes: Any, when: str) -> None:
    """Draw the truth, the prediction and their difference on three `axes`."""
    graph = space.mesh.points.shape[1] == 1
    signed = graph or space.components == 1  # else the colours show a vector's length

    def limits(*fields: np.ndarray) -> tuple[float, float]:
        values = np.concatenate(fields)
        if not signed:
            values = np.linalg.norm(values.reshape(-1, space.components), axis=1)
        if np.ptp(values) == 0:  # a constant needs a range round it
            margin = abs(values[0]) or 1.0
        elif graph:
            margin = _GRAPH_MARGIN * np.ptp(values)
        else:
            margin = 0.0
        return values.min() - margin, values.max() + margin

    error = prediction - truth
    shared = limits(truth, prediction)
    panels = [
        ("truth", truth, shared, None),
        ("prediction", prediction, shared, None),
        ("prediction - truth", error, limits(error, -error), "RdBu_r" if signed else "magma"),
    ]
    for ax, (name, field, (low, high), colours) in zip(axes, panels, strict=True):
        space.plot(field, ax, vmin=low, vmax=high, cmap=colours)
        ax.set_title(name + when)
