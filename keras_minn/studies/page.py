"""``study.html``: all answers on one page, which holds its pictures, runs no script and fetches nothing."""

import io
import warnings
from collections.abc import Sequence

from matplotlib.figure import Figure

from fem.output import Output

from .._words import percent
from ..campaign.inputs import Choice, Input, Range, Scatter
from ..report.markup import document, paragraphs, picture, table
from . import charts
from .answers import Answers, settings, written
from .calibration import Posterior
from .decision import Decision
from .reliability import Reliability
from .sensitivity import Sensitivity

_DPI = 100


def page(title: str, answers: Answers, fields: Sequence[Output]) -> str:
    """`fields` are those of the best design."""
    sections = {"Warnings": paragraphs(answers.warnings)}
    if answers.sensitivity:
        sections["What matters"] = _sensitivity(answers, answers.sensitivity)
    if answers.decision:
        sections["The best design"] = _decision(answers, answers.decision, fields)
    if answers.reliability:
        sections["The probability of failure"] = _reliability(answers, answers.reliability)
    if answers.posterior:
        sections["Calibration"] = _posterior(answers, answers.posterior)
    sections["Runs of the solver"] = _solves(answers)
    sections["What the answers rest on"] = _basis(answers)
    findings = [" ".join(sentences) for sentences in answers.findings.values()]
    return document(f"Study: {title}", findings, sections)


def _picture(figure: Figure, description: str) -> str:
    """The description stands above the picture too."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of letters in users' names that the font lacks
        figure.savefig(image, format="png", dpi=_DPI)
    return paragraphs([description]) + picture(image.getvalue(), description)


def _between(ends: Sequence[float | str]) -> str:
    return (" or " if isinstance(ends[0], str) else " to ").join(map(written, ends))


def _sensitivity(answers: Answers, found: Sensitivity) -> str:
    parts = []
    for name, indices in found.indices.items():
        ranked = sorted(answers.bench.space.varying, key=lambda each: -indices[each.name].total)
        shares = f"The shares of the variance of {name}. Their 90% intervals include the surrogate's error."
        curves = f"The mean of {name} over the other inputs, in the band of 80% of its values."
        parts.append(_picture(charts.indices_figure(indices), shares))
        parts.append(_picture(charts.curves_figure(name, found.curves[name], ranked), curves))
    for each in found.maps:
        parts.append(
            _picture(charts.map_figure(each), f"The standard deviation of {each.field} that each input causes.")
        )
    return "".join(parts)


def _decision(answers: Answers, decision: Decision, fields: Sequence[Output]) -> str:
    goal = answers.questions.goal
    assert goal is not None
    inputs = [
        [name, written(value), "on the edge of the data" if name in decision.on_edge else ""]
        for name, value in decision.inputs.items()
    ]
    solved = decision.check.solved if decision.check else None
    coverage = min(response.spread.reachable(goal.coverage) for response in answers.bench.responses.chosen.values())
    quantities = []
    for name, value in decision.predicted.items():
        asked = ["least" if aim.sign > 0 else "greatest" for aim in goal.aims if aim.quantity == name]
        for limit in goal.limits:
            if limit.quantity == name:
                asked.append(f"at {'most' if limit.sign > 0 else 'least'} {written(limit.value)}")
        by_solver = written(solved[name]) if solved else "not run"
        quantities.append([name, ", ".join(asked), written(value), _between(decision.intervals[name]), by_solver])
    parts = [
        table(inputs, ["input", "value", ""]),
        table(quantities, ["quantity", "asked", "predicted", f"{percent(coverage)} interval", "by the solver"]),
    ]
    if decision.front:
        front = charts.front_figure(goal, decision, answers.bench.checks)
        parts.append(_picture(front, "The designs that none betters in both aims; front.csv lists them."))
    if fields:
        figure = charts.fields_figure(fields, list(answers.bench.responses.measures.values()))
        parts.append(_picture(figure, f"Its fields, by the {'solver' if solved else 'surrogate'}."))
    return "".join(parts)


def _reliability(answers: Answers, found: Reliability) -> str:
    limits = answers.questions.failure
    ways = [f"{each.quantity} is {'above' if each.sign > 0 else 'below'} {written(each.value)}" for each in limits]
    sentences = [f"A design fails if {' or '.join(ways)}. The interval includes the surrogate's error."]
    if found.likeliest is not None:
        sentences.append(f"The likeliest failure is at {settings(answers.bench.space.design(found.likeliest))}.")
    cases = {"all inputs as in the file": found, "the best design, with its scatter": answers.at_optimum}
    rows = [
        [name, f"{each.probability:.3g}", f"{each.interval[0]:.2g} to {each.interval[1]:.2g}"]
        for name, each in cases.items()
        if each
    ]
    return paragraphs(sentences) + table(rows, ["for", "probability", "interval"])


def _posterior(answers: Answers, found: Posterior) -> str:
    measured = [
        f"{each.quantity} = {written(each.value)} ± {written(each.deviation)}"
        for each in answers.questions.measurements
    ]
    rows = [[name, written(belief.mean), _between(belief.interval)] for name, belief in found.beliefs.items()]
    figure = charts.posterior_figure(found, answers.bench.space)
    return (
        paragraphs([f"Measured: {', '.join(measured)}."])
        + table(rows, ["input", "mean", "90% interval"])
        + _picture(figure, "How likely each value is after the measurements, over the range that it had before.")
    )


def _solves(answers: Answers) -> str:
    inputs = [each.name for each in answers.bench.space.varying]
    quantities = answers.questions.quantities
    rows = []
    for check in answers.bench.checks:
        solved = check.solved
        outcomes = [
            f"{written(solved[name]) if solved else 'failed'} ({written(check.predicted[name])})" for name in quantities
        ]
        rows.append([*(written(check.inputs[name]) for name in inputs), *outcomes])
    if not rows:
        return ""
    return paragraphs(["In brackets is what was predicted before each run."]) + table(rows, [*inputs, *quantities])


def _basis(answers: Answers) -> str:
    inputs = []
    for each in answers.bench.space.parameters:
        inputs.append([each.name, _described(each.values), _between(each.trained) if each.trained else ""])
    quantities = []
    for name, response in answers.bench.responses.chosen.items():
        quantities.append([name, str(response.source), percent(response.error), str(len(response.residuals))])
    header = ["quantity", "from", "mean error", "held-out runs"]
    return table(inputs, ["input", "in this study", "in training"]) + table(quantities, header)


def _described(kind: Input) -> str:
    if isinstance(kind, Scatter):
        return f"{'lognormal' if kind.log else 'normal'}, {written(kind.mean)} ± {written(kind.deviation)}"
    if isinstance(kind, Choice):
        return ", ".join(map(written, kind.options))
    assert isinstance(kind, Range)
    manner = [word for word, holds in (("logarithmic", kind.log), ("whole numbers", kind.integer)) if holds]
    return ", ".join([_between((kind.low, kind.high)), *manner])
