"""The answers to the page's questions about one result folder."""

import math
import tempfile
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fem import FESpace
from fem.output import Output
from fem.snapshots.writing import write_on_mesh
from fem.times import slack
from fem.write_predictions import band_names

from ..numerics.spacing import is_logarithmic
from ..report.layout import outputs_of
from ..surrogate.loading import load
from ..surrogate.surrogate import Surrogate
from ..trust.bound import highest_coverage
from .case import Case, Predicted, sliders
from .pictures import Pictures, component_of, graph
from .question import Question

_COVERAGE = 0.9
_MOST_NUMBERS = 50  # of one output, in the table
_KEPT_SAMPLES, _KEPT_CASES = 4, 2  # the latest, so that a change of the view predicts nothing anew

Json = dict[str, Any]  # as the page's script gets it


class Explorer:
    """`outline` says which controls the page needs. One thread at a time may ask."""

    def __init__(self, folder: Path, before_keras: Callable[[], None] | None = None) -> None:
        self._surrogate = load(folder, _before_keras=before_keras)
        test = self._surrogate.test
        self._pictures = Pictures()
        self._sample = lru_cache(_KEPT_SAMPLES)(test.take)
        self._case = lru_cache(_KEPT_CASES)(self._new_case)
        self._coverage = min(_COVERAGE, highest_coverage(len(test), decimals=2))
        # The input fields that can be shown beside a prediction, by their keys in a question.
        self._input_fields = {f"input {number}": number for number, part in enumerate(test.input_parts) if part.space}
        self.outline = self._outline(folder.resolve().name)

    def frame(self, question: Question) -> Json:
        """All that the page shows for one setting of its controls."""
        case = self._case(question.sample, question.parameters)
        errors, numbers = [], []
        for each in case.outputs:
            errors.append(
                {"name": each.output.name, "bound": _plain(each.bound), "size": each.size, "error": each.error}
            )
            numbers += _numbers(case, each, question.step)
        return {
            "parameters": case.parameters,
            "isTest": case.is_test,
            "warnings": [*case.warnings, *self._warnings_of_step(question.step)],
            "errors": errors,
            "numbers": numbers,
            "pictures": self._drawn(case, case.outputs[question.output], question),
        }

    def vtu(self, question: Question) -> bytes:
        """Every field at that step, with its band."""
        case = self._case(question.sample, question.parameters)
        names = [each.output.name for each in case.outputs]
        fields = []
        components: dict[str, tuple[str, ...]] = {}
        for each, name, band_name in zip(case.outputs, names, band_names(names), strict=True):
            space = each.output.space
            if space:
                step = each.at(question.step)
                fields.append((name, each.values[step], space))
                fields.append((band_name, case.band(each, step), space))
                components |= dict.fromkeys((name, band_name), each.output.component_names)
        if not fields:
            raise ValueError("The outputs are plain numbers, on no mesh. `keras-minn predict` writes them as a table.")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "prediction.vtu"
            write_on_mesh(path, fields, [0], False, components)
            return path.read_bytes()

    def _outline(self, title: str) -> Json:
        surrogate = self._surrogate
        test, report = surrogate.test, surrogate.report
        pictured = outputs_of(report)[0].figures.get("pictured_samples", {})
        # What has no slider comes from the test sample that is picked.
        picked = [part.name for part in test.input_parts if part.space or part.loads]
        if surrogate.needs_mesh:
            picked.insert(0, "shape")
        return {
            "title": title,
            "testError": report.get("test_error"),
            "coverage": self._coverage,
            "samples": len(test),
            "first": pictured.get("median", 0),
            "parameters": _slider_ranges(surrogate),
            "picked": picked,
            "fields": {key: test.input_parts[number].name for key, number in self._input_fields.items()},
            "times": [] if surrogate.times is None else surrogate.times.tolist(),
            "outputs": [_described(output) for output in test.output_parts],
        }

    def _new_case(self, sample: int, parameters: tuple[float, ...] | None) -> Case:
        return Case(self._surrogate, self._sample(sample), sample, parameters, self._coverage)

    def _warnings_of_step(self, step: int) -> list[str]:
        times, span = self._surrogate.times, self._surrogate.span
        if times is None or span is None or times[step] <= span + slack(times):
            return []
        return [f"The training runs end at time {span:g}. No bound or band covers later times."]

    def _drawn(self, case: Case, predicted: Predicted, question: Question) -> list[Json]:
        """The pictures of one output. Plain numbers have one only if they are in time."""
        if predicted.output.space:
            return self._field_pictures(case, predicted, question)
        if predicted.output.times is None:
            return []
        return [self._curve_in_time(case, predicted, question)]

    def _curve_in_time(self, case: Case, predicted: Predicted, question: Question) -> Json:
        runs = {"prediction": predicted.values, "band": case.band(predicted, slice(None))}
        if predicted.truth is not None:
            runs["truth"] = predicted.truth
        curves = {name: _shown(run, predicted, question)[:, 0] for name, run in runs.items()}
        picture = graph("time", np.array(self._surrogate.times), curves)
        return picture | {"role": "prediction", "limits": _limits_of_run(predicted, question)}

    def _field_pictures(self, case: Case, predicted: Predicted, question: Question) -> list[Json]:
        """The prediction, and beside it what was asked for if there is such a thing."""
        space = predicted.output.space
        limits = _limits_of_run(predicted, question)
        fields = _fields_at_step(case, predicted, question)
        if _is_line(space):  # one graph holds the band and the truth too
            curves = {name: values for name, values in fields.items() if name != "error"}
            first = self._pictures.along(space, curves) | {"role": "prediction", "limits": limits}
        else:
            first = self._field("prediction", space, fields["prediction"], limits, question)

        role = question.beside
        is_in_first = _is_line(space) and role in ("truth", "band")
        values = fields.get(role)
        if role in self._input_fields:
            space, values = _input_field(case, self._input_fields[role], question.step)
        if values is None or is_in_first or not np.isfinite(values).all():
            return [first]
        if role == "error" and values.min() < 0:
            limits = _limits(values, -values)
        elif role != "truth":
            limits = _limits(values)
        return [first, self._field(role, space, values, limits, question)]

    def _field(self, role: str, space: FESpace, values: np.ndarray, limits: list[float], question: Question) -> Json:
        if _is_line(space):
            picture = self._pictures.along(space, {"prediction": values})
        else:
            picture = self._pictures.colours(space, values, question.cut, question.known)
        return picture | {"role": role, "limits": limits}


def _slider_ranges(surrogate: Surrogate) -> list[Json]:
    low, typical, high = surrogate.trust.parameter_ranges()
    logarithmic = is_logarithmic(low, typical, high)
    levels = {}  # the page makes one menu of the columns of a category
    for category in surrogate.test.categories:
        for column, level in zip(category.columns, category.levels, strict=True):
            levels[column] = {"category": category.name, "level": level}
    ranges = []
    for k, slider in enumerate(sliders(surrogate.test)):
        extent = {"name": slider.name, "low": low[k], "high": high[k], "logarithmic": bool(logarithmic[k])}
        ranges.append(extent | levels.get(slider.column, {}))
    return ranges


def _described(output: Output) -> Json:
    mesh = output.space.mesh if output.space else None
    dimension, axes = (0, 0) if mesh is None else (mesh.dim, mesh.points.shape[1])
    return {
        "name": output.name,
        "components": _components(output),
        "component_names": output.component_names,
        "dimension": dimension,
        "axes": axes,
        "drawn": mesh is not None or output.times is not None,
    }


def _fields_at_step(case: Case, predicted: Predicted, question: Question) -> dict[str, np.ndarray]:
    """The chosen component of the prediction and, where they are known and wanted, of its band, truth and error."""
    step = predicted.at(question.step)
    values = predicted.values[step]
    fields = {"prediction": values}
    if question.beside == "band" or _is_line(predicted.output.space):
        fields["band"] = case.band(predicted, step)
    truth = predicted.truth_at(step)
    if truth is not None:
        fields["truth"] = truth[None]
        fields["error"] = values - truth
    return {name: _shown(field, predicted, question)[0] for name, field in fields.items()}


def _input_field(case: Case, number: int, step: int) -> tuple[FESpace, np.ndarray]:
    """An input's space, and its values or their lengths at this step."""
    part = case.sample.input_parts[number]
    assert part.space is not None
    components = getattr(part.space, "components", 1)  # a NodeSet has none
    component = None if components > 1 else 0
    values = case.inputs[0, part.columns].reshape(part.steps, -1)[min(step, part.steps - 1)]
    return part.space, component_of(values, components, component)


def _numbers(case: Case, predicted: Predicted, asked_step: int) -> list[Json]:
    """The table's rows for one output. A field has none."""
    output = predicted.output
    if output.space:
        return []
    step = predicted.at(asked_step)
    values = predicted.values[step][0]
    band = case.band(predicted, step)[0]
    truth = predicted.truth_at(step)
    rows = []
    for k in range(min(output.dim, _MOST_NUMBERS)):
        name = f"{output.name} {k}" if output.dim > 1 else output.name
        true_value = None if truth is None else float(truth[k])
        rows.append({"name": name, "value": float(values[k]), "band": _plain(band[k]), "truth": true_value})
    return rows


def _shown(values: np.ndarray, predicted: Predicted, question: Question) -> np.ndarray:
    return component_of(values, _components(predicted.output), question.component)


def _components(output: Output) -> int:
    return output.space.components if output.space else output.dim


def _is_line(space: FESpace) -> bool:
    return space.mesh.points.shape[1] == 1


def _limits_of_run(predicted: Predicted, question: Question) -> list[float]:
    """The limits of the prediction and the truth over all steps, so that time keeps one scale."""
    runs = [predicted.values] if predicted.truth is None else [predicted.values, predicted.truth]
    return _limits(*(_shown(run, predicted, question) for run in runs))


def _limits(*arrays: np.ndarray) -> list[float]:
    low = min(array.min() for array in arrays)
    high = max(array.max() for array in arrays)
    return [float(low), float(high)]


def _plain(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None
