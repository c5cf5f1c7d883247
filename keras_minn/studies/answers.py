"""All that a study found, as `study.json` holds it and in sentences."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fem.output import Output
from fem.shapes import space_on

from .._words import counted, percent
from ..campaign.design import Row
from ..campaign.inputs import Choice, Range
from ..engines.engine import by_name
from ..surrogate.surrogate import Surrogate
from .calibration import Posterior
from .checking import Check, Workbench
from .decision import Decision, holds
from .questions import Questions
from .reliability import Reliability
from .sensitivity import Sensitivity

FORMAT = "keras-minn study"
FORMAT_VERSION = 1
_FAR = 0.1  # of a trained range: a study that reaches further beyond it is warned of
_NOTABLE = 0.2  # of the failures, that lie outside the trained ranges
_POOR = 0.2  # a quantity's relative error
_SLIGHT = 0.02  # a total index

Json = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Answers:
    """An answer is None unless its question was asked. `at_optimum` is the reliability of the best design."""

    questions: Questions
    bench: Workbench
    sensitivity: Sensitivity | None = None
    decision: Decision | None = None
    reliability: Reliability | None = None
    at_optimum: Reliability | None = None
    posterior: Posterior | None = None

    def as_json(self) -> Json:
        report: Json = {"format": FORMAT, "format_version": FORMAT_VERSION, "quantities": {}}
        for name, response in self.bench.responses.chosen.items():
            runs = len(response.residuals)
            report["quantities"][name] = {
                "error": response.error,
                "held_out_runs": runs,
                "source": str(response.source),
            }
        if self.sensitivity:
            indices = self.sensitivity.indices.items()
            report["sensitivity"] = {name: {key: asdict(each) for key, each in own.items()} for name, own in indices}
        if self.decision:
            report["optimize"] = _of_decision(self.decision)
        if self.reliability:
            report["reliability"] = self._of_reliability(self.reliability)
        if self.posterior:
            beliefs = {name: asdict(belief) for name, belief in self.posterior.beliefs.items()}
            report["calibrate"] = {name: _without_none(belief) for name, belief in beliefs.items()}
        report["solves"] = [_of_check(check) for check in self.bench.checks]
        return report | {"findings": self.findings, "warnings": self.warnings}

    @property
    def findings(self) -> dict[str, list[str]]:
        """The answers in sentences, by the keys of their questions."""
        findings = {}
        if self.sensitivity:
            findings["sensitivity"] = _on_sensitivity(self.sensitivity)
        if self.decision:
            findings["optimize"] = self._on_decision(self.decision)
        if self.reliability:
            findings["reliability"] = self._on_reliability(self.reliability)
        if self.posterior:
            findings["calibrate"] = _on_posterior(self.posterior)
        return findings

    @property
    def warnings(self) -> list[str]:
        """What puts all answers in doubt."""
        sentences = []
        for each in self.bench.space.parameters:
            if each.trained is None:
                continue
            low, high = each.trained
            if isinstance(each.values, Choice):
                asked = np.array(each.values.options)
            else:
                asked = each.values.at(np.array([0, 1] if isinstance(each.values, Range) else [0.05, 0.95]))
            reach = _FAR * (high - low) + 1e-6 * abs(high)
            if asked.min() < low - reach or asked.max() > high + reach:
                sentences.append(
                    f"The study takes {each.name!r} from {asked.min():.4g} to {asked.max():.4g}, but the runs only "
                    f"from {low:.4g} to {high:.4g}. Beyond them the answers and their intervals may be far off."
                )
        for name, response in self.bench.responses.chosen.items():
            if response.error > _POOR:
                sentences.append(f"{name!r} is predicted {percent(response.error)} off on average. Solve more runs.")
        failures = [check.failure for check in self.bench.checks if check.failure]
        if failures:
            sentences.append(f"{counted(len(failures), 'run')} of the solver failed, the first because {failures[0]}.")
        return sentences

    def winning_fields(self) -> list[Output]:
        """The fields of the best design: the solver's if it ran, or else the surrogate's if it can give them."""
        decision, surrogate = self.decision, self.bench.responses.surrogate
        if decision is None:
            return []
        if decision.check is not None and decision.check.outputs:
            outputs = decision.check.outputs.items()
            return [
                Output(name, each.space, each.values, each.times, each.layout) for name, each in outputs if each.space
            ]
        known = [output for output in surrogate.test.output_parts if output.space]
        if not known or surrogate.needs_mesh:
            return []
        row = self.bench.space.row_of(decision.inputs)
        assert row is not None
        return _predicted_fields(surrogate, row, known)

    def _of_reliability(self, found: Reliability) -> Json:
        report: Json = {"probability": found.probability, "interval": found.interval}
        if found.likeliest is not None:
            report["likeliest_failure"] = self.bench.space.design(found.likeliest)
        if self.at_optimum:
            report["at_optimum"] = {"probability": self.at_optimum.probability, "interval": self.at_optimum.interval}
        return report

    def _on_decision(self, decision: Decision) -> list[str]:
        goal = self.questions.goal
        assert goal is not None
        check = decision.check
        values = check.solved if check and check.solved else decision.predicted
        outcome = settings({name: values[name] for name in goal.quantities})
        design = settings({each.name: decision.inputs[each.name] for each in self.bench.space.at_means().varying})
        kind = "compromise" if decision.front else "design"
        if decision.feasible and check:
            sentences = [f"The best {kind} is {design}. The solver confirms it, with {outcome}."]
        elif decision.feasible:
            sentences = [f"The best {kind} is {design}, with {outcome}. The solver has not checked it."]
        elif check:
            sentences = [f"No design was found that the solver confirms. The nearest is {design}, with {outcome}."]
        else:
            sentences = [f"No design holds the limits. The nearest is {design}, with {outcome}."]
            if holds(goal, decision.predicted):
                sentences.append("It would hold without the margin for the surrogate's error, which more runs narrow.")
        if decision.front:
            sentences.append(f"It is one of {len(decision.front)} designs that none betters in both aims.")
        if decision.on_edge:
            names = " and ".join(map(repr, decision.on_edge))
            sentences.append(f"It lies on the edge of the data in {names}; runs beyond it may show a better one.")
        return sentences

    def _on_reliability(self, found: Reliability) -> list[str]:
        ranged = [repr(each.name) for each in self.bench.space.varying if isinstance(each.values, Range | Choice)]
        over = f", with {' and '.join(ranged)} drawn evenly" if ranged else ""
        sentences = [f"The probability of failure is {_chance(found)}{over}."]
        if self.at_optimum:
            sentences.append(f"For the best design, with only the scatter left, it is {_chance(self.at_optimum)}.")
        if found.beyond > _NOTABLE:
            sentences.append(
                f"{percent(found.beyond)} of the failures lie outside the trained ranges. Solve some runs there."
            )
        return sentences


def _predicted_fields(surrogate: Surrogate, row: np.ndarray, known: list[Output]) -> list[Output]:
    mesh = None if surrogate.test.meshes is None else surrogate.mesh_for(row)
    predictions = by_name(surrogate.predict(row[None], warn=False))
    fields = []
    for output in known:
        values = predictions[None] if None in predictions else predictions[output.name]
        space = output.space if mesh is None else space_on(output.space, mesh)
        fields.append(Output(output.name, space, values, None if output.times is None else surrogate.times))
    return fields


def settings(values: Row | dict[str, float]) -> str:
    """As in "thickness = 4.5, material = steel"."""
    return ", ".join(f"{name} = {written(value)}" for name, value in values.items())


def written(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def _chance(found: Reliability) -> str:
    low, high = found.interval
    if not found.probability:
        return f"below {high:.2g}"
    return f"{found.probability:.3g} (between {low:.2g} and {high:.2g})"


def _of_decision(decision: Decision) -> Json:
    report = {name: getattr(decision, name) for name in ("feasible", "inputs", "predicted", "intervals", "on_edge")}
    if decision.check and decision.check.solved:
        report["solved"] = decision.check.solved
    if decision.front:
        report["front"] = [asdict(candidate) for candidate in decision.front]
    return report


def _of_check(check: Check) -> Json:
    return _without_none({name: getattr(check, name) for name in ("inputs", "predicted", "solved", "failure")})


def _without_none(values: Json) -> Json:
    return {name: value for name, value in values.items() if value is not None}


def _on_sensitivity(found: Sensitivity) -> list[str]:
    sentences = []
    for name, indices in found.indices.items():
        ranked = sorted(indices, key=lambda key: -indices[key].total)
        if not indices[ranked[0]].total:
            sentences.append(f"{name!r} does not vary.")
            continue
        sentence = f"{name!r} depends most on {ranked[0]!r} (total index {indices[ranked[0]].total:.2f})"
        slight = [repr(key) for key in ranked if indices[key].total < _SLIGHT]
        sentences.append(sentence + (f", and hardly on {' or '.join(slight)}." if slight else "."))
    return sentences


def _on_posterior(found: Posterior) -> list[str]:
    parts = []
    for name, belief in found.beliefs.items():
        joint = " or " if isinstance(belief.mean, str) else " to "
        parts.append(f"{name} = {written(belief.mean)} ({joint.join(map(written, belief.interval))})")
    return [f"The measurements give {', '.join(parts)}, each with its 90% interval.", *found.notes]
