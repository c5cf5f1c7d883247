"""Pictures of test samples beside their predictions."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem import FESpace
from fem.output import Output

_TIMES = 3  # that a run is shown at
_MOST_NUMBERS = 6  # of one output, that get a panel each


def sample_figure(sample: Output, prediction: np.ndarray, title: str) -> Figure:
    """One sample: truth and prediction on one scale, and their difference. A run is shown at several times."""
    prediction = np.where(np.isfinite(prediction), prediction, 0)  # the title tells of a diverged model
    truth, prediction = (each.reshape(sample.steps, -1)[sample.known[0]] for each in (sample.values, prediction))
    times = None if sample.times is None else sample.times.ravel()[: len(truth)]
    if sample.space is None:
        figure, axes = _panels(sample.dim, title)
        for k, ax in enumerate(axes):
            ax.plot(times, truth[:, k], label="truth")
            ax.plot(times, prediction[:, k], "--", label="prediction")
            ax.set(xlabel="time")
            ax.legend()
        return figure
    steps = np.unique(np.linspace(0, len(truth) - 1, _TIMES + 1)[1:].round().astype(int))
    extent = np.ptp(sample.space.mesh.points, axis=0)
    wide = len(extent) == 2 and extent[0] > 2.5 * extent[1]
    figure = Figure((9 + 3 * (len(steps) - 1), 7) if wide else (12, 3.6 * len(steps)), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(3, len(steps), squeeze=False).T if wide else figure.subplots(len(steps), 3, squeeze=False)
    for axes, step in zip(grid, steps, strict=True):
        _fields(sample.space, truth[step], prediction[step], axes, "" if times is None else f" at {times[step]:.4g}")
    return figure


def parity_figure(truth: Output, predictions: np.ndarray) -> Figure:
    """Each of the numbers against its true value."""
    figure, axes = _panels(truth.dim, "The test samples: a perfect prediction lies on the line")
    known, predicted = (each.reshape(*truth.known.shape, -1)[truth.known] for each in (truth.values, predictions))
    for k, ax in enumerate(axes):
        ax.plot(known[:, k], predicted[:, k], ".")
        ax.axline((known[0, k], known[0, k]), slope=1, color="grey", linewidth=1, zorder=0)
        ax.set(xlabel="truth", ylabel="prediction")
    return figure


def _panels(numbers: int, title: str) -> tuple[Figure, list[Any]]:
    count = min(numbers, _MOST_NUMBERS)
    rows, columns = -(-count // 3), min(count, 3)
    figure = Figure((2 + 3.5 * columns, 3.8 * rows), layout="constrained")
    figure.suptitle(title)
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for k, ax in enumerate(axes if numbers > 1 else ()):
        ax.set_title(f"number {k} of {numbers}")
    return figure, axes


def _fields(space: FESpace, truth: np.ndarray, prediction: np.ndarray, axes: Any, when: str) -> None:
    graph = space.mesh.points.shape[1] == 1
    signed = graph or space.components == 1  # else the colours show a vector's length

    def limits(*fields: np.ndarray) -> tuple[float, float]:
        values = np.concatenate(fields)
        values = values if signed else np.linalg.norm(values.reshape(-1, space.components), axis=1)
        margin = 0.05 * graph * np.ptp(values) if np.ptp(values) else abs(values[0]) or 1.0
        return values.min() - margin, values.max() + margin

    error, shared = prediction - truth, limits(truth, prediction)
    panels = [
        ("truth", truth, shared, None),
        ("prediction", prediction, shared, None),
        ("prediction - truth", error, limits(error, -error), "RdBu_r" if signed else "magma"),
    ]
    for ax, (name, field, (low, high), colours) in zip(axes, panels, strict=True):
        space.plot(field, ax, vmin=low, vmax=high, cmap=colours)
        ax.set_title(name + when)
