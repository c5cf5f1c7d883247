"""The pictures of a study. They are drawn without pyplot, so no backend is chosen or changed."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem import FESpace
from fem.output import Output

from ..campaign.inputs import Choice, Range
from .calibration import Posterior
from .checking import Check
from .decision import Candidate, Decision
from .quantities import Measure, whole
from .questions import Goal
from .sensitivity import Curve, Indices, Map
from .space import Parameter, Space

_WIDTH = 9.0  # inches
_COLUMNS = 4
_MOST_INPUTS = 12  # that get a picture each


def indices_figure(indices: Mapping[str, Indices]) -> Figure:
    ranked = sorted(indices, key=lambda name: indices[name].total)
    figure = Figure((_WIDTH, 0.9 + 0.42 * len(ranked)), layout="constrained")
    ax = figure.subplots()
    for offset, kind, label in ((0.2, "first", "first: alone"), (-0.2, "total", "total: with the others")):
        values = np.array([getattr(indices[name], kind) for name in ranked])
        ends = np.array([getattr(indices[name], f"{kind}_interval") for name in ranked])
        places = np.arange(len(ranked)) + offset
        ax.barh(places, values, 0.38, xerr=np.abs(ends.T - values), label=label, error_kw={"lw": 1})
    ax.set_yticks(range(len(ranked)), list(map(_text, ranked)))
    ax.set(xlim=(0, 1), xlabel="share of the variance")
    ax.legend(loc="lower right", frameon=False)
    return figure


def curves_figure(quantity: str, curves: Mapping[str, Curve], parameters: Sequence[Parameter]) -> Figure:
    figure, axes = _panels(len(parameters), 2.3, share_y=True)
    for ax, each in zip(axes, parameters, strict=False):
        curve = curves[each.name]
        if isinstance(each.values, Choice) and each.values.is_text:
            places = np.arange(len(curve.values))
            ax.vlines(places, curve.low, curve.high, lw=8, alpha=0.25)
            ax.plot(places, curve.mean, "o")
            _name_levels(ax, curve.values)
        else:
            order = np.argsort(curve.values)
            stops = np.array(curve.values)[order]
            ax.fill_between(stops, curve.low[order], curve.high[order], alpha=0.25, lw=0)
            ax.plot(stops, curve.mean[order])
        _name_axis(ax, each)
    figure.supylabel(_text(quantity), fontsize="medium")
    return figure


def map_figure(found: Map) -> Figure:
    """All inputs share one scale, so that they can be compared."""
    ranked = sorted(found.deviations, key=lambda name: -found.deviations[name].mean())
    figure, axes = _panels(len(ranked), 2.2)
    top = max(own.max() for own in found.deviations.values())
    for ax, name in zip(axes, ranked, strict=False):
        found.space.plot(found.deviations[name], ax, vmin=0, vmax=top or 1, colorbar=False, **_colours(found.space))
        ax.set_title(_text(name), fontsize="medium")
        if axes[0].collections:
            ax.set_axis_off()
    if axes[0].collections:
        figure.colorbar(axes[0].collections[0], ax=axes, shrink=0.8)
    return figure


def fields_figure(fields: Sequence[Output], measures: Sequence[Measure]) -> Figure:
    """Each field as the quantities take it; one in time at its last step."""
    figure, axes = _panels(len(fields), 3.2, columns=2)
    for ax, field in zip(axes, fields, strict=False):
        measure = next((each for each in measures if each.output == field.name), None) or whole(field, "max")
        space = field.space
        last = np.asarray(field.values[0]).reshape(-1, space.dim // space.components, space.components)[-1]
        FESpace(space.mesh, space.degree, 1, space.bubble).plot(measure.pick(last), ax)
        ax.set_title(_text(f"{field.name} {measure.component}"), fontsize="medium")
    return figure


def front_figure(goal: Goal, decision: Decision, checks: Sequence[Check]) -> Figure:
    first, second = (aim.quantity for aim in goal.aims)
    figure = Figure((_WIDTH, 3.8), layout="constrained")
    ax = figure.subplots()
    by_levels: dict[str, list[Candidate]] = {}
    for each in decision.front:
        by_levels.setdefault(", ".join(value for value in each.inputs.values() if isinstance(value, str)), []).append(
            each
        )
    for levels, own in by_levels.items():
        points = [(each.predicted[first], each.predicted[second]) for each in own]
        ax.plot(*np.transpose(points), ".", label=_text(f" {levels or 'the front'}"))
    if solved := [(check.solved[first], check.solved[second]) for check in checks if check.solved]:
        ax.plot(*np.transpose(solved), "kx", label=" solved")
    ax.plot(decision.predicted[first], decision.predicted[second], "ko", ms=13, mfc="none", label=" the compromise")
    ax.set(xlabel=_text(first), ylabel=_text(second))
    ax.legend(frameon=False)
    return figure


def posterior_figure(posterior: Posterior, space: Space) -> Figure:
    figure, axes = _panels(space.dim, 2.0)
    for ax, each, shares in zip(axes, space.varying, posterior.shares.T, strict=False):
        kind = each.values
        if isinstance(kind, Choice):
            ax.bar(range(len(kind.options)), list((posterior.beliefs[each.name].probabilities or {}).values()))
            _name_levels(ax, kind.options)
            ax.set_xlabel(_text(each.name))
            continue
        numbers = kind.at(shares)
        low, high = kind.at(np.array([0, 1] if isinstance(kind, Range) else [0.001, 0.999]))
        spacing = np.geomspace if isinstance(kind, Range) and kind.log else np.linspace
        ax.hist(numbers, spacing(min(low, numbers.min()), max(high, numbers.max()), 61).tolist())
        ax.set_yticks([])
        _name_axis(ax, each)
    return figure


def _panels(count: int, height: float, columns: int = _COLUMNS, share_y: bool = False) -> tuple[Figure, list[Axes]]:
    count = min(count, _MOST_INPUTS)
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = Figure((min(_WIDTH, 1 + 4 * columns), height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, sharey=share_y, squeeze=False).flat)
    for ax in axes[count:]:
        ax.remove()
    return figure, axes[:count]


def _colours(space: FESpace) -> dict[str, str]:
    return {} if space.mesh.points.shape[1] == 1 else {"cmap": "magma"}


def _name_axis(ax: Axes, parameter: Parameter) -> None:
    ax.set_xlabel(_text(parameter.name))
    if isinstance(parameter.values, Range) and parameter.values.log:
        ax.set_xscale("log")


def _name_levels(ax: Axes, levels: Sequence[float | str]) -> None:
    ax.set_xticks(range(len(levels)), [_text(str(level)) for level in levels], rotation=45 if len(levels) > 3 else 0)
    ax.set_xlim(-0.6, len(levels) - 0.4)


def _text(name: str) -> str:
    """A user's name, which Matplotlib must not take for a formula."""
    return name.replace("$", r"\$")
