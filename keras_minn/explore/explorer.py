"""The answers to the page's questions about one result folder."""

import math
import tempfile
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fem import Dataset, FESpace
from fem.snapshots.writing import write_on_mesh
from fem.times import slack
from fem.write_predictions import band_names

from ..folder.reading import read_report
from ..numerics.spacing import is_logarithmic
from ..report.layout import outputs_of
from ..surrogate.opening import stored_surrogate
from ..trust.stored import read_trust, trained_ranges
from .case import Case, Predicted, sliders
from .pictures import Pictures, component_of, graph
from .question import Question

_COVERAGE = 0.9
_MOST_NUMBERS = 50  # of one output, in the table


class Explorer:
    """`outline` says which controls the page needs. One thread at a time may ask."""

    def __init__(self, folder: Path, before_keras: Callable[[], None] = lambda: None) -> None:
        report = read_report(folder)
        self._trust, self._test = read_trust(folder), Dataset.load(folder / "test.npz")
        self._surrogate, self._pictures = stored_surrogate(folder, before_keras), Pictures()
        self._sample, self._case = lru_cache(4)(self._test.take), lru_cache(2)(self._new_case)
        test, times, count = self._test, self._surrogate.times, len(self._test)
        self._coverage = min(_COVERAGE, 100 * count // (count + 1) / 100)
        self._span, ranges = report.get("span"), trained_ranges(self._trust)
        self.outline = {
            "title": folder.resolve().name,
            "testError": report.get("test_error"),
            "coverage": self._coverage,
            "samples": count,
            "first": outputs_of(report)[0][2].get("pictured_samples", {}).get("median", 0),
            "parameters": [
                {"name": name, "low": low, "high": high, "logarithmic": bool(spaced)}
                for name, low, _, high, spaced in zip(sliders(test)[1], *ranges, is_logarithmic(*ranges), strict=True)
            ],
            "picked": ["shape"] * (test.meshes is not None) + [p.name for p in test.input_parts if p.space or p.loads],
            "fields": {f"input {k}": part.name for k, part in enumerate(test.input_parts) if part.space},
            "times": [] if times is None else times.tolist(),
            "outputs": [
                {
                    "name": each.name,
                    "components": each.space.components if each.space else each.dim,
                    "dimension": each.space.mesh.dim if each.space else 0,
                    "axes": each.space.mesh.points.shape[1] if each.space else 0,
                    "drawn": bool(each.space) or each.times is not None,
                }
                for each in test.output_parts
            ],
        }

    def frame(self, question: Question) -> dict[str, Any]:
        """All that the page shows for one setting of its controls."""
        case, times = self._case(question.sample, question.parameters), self._surrogate.times
        warnings = list(case.warnings)
        if times is not None and self._span is not None and times[question.step] > self._span + slack(times):
            warnings.append(f"The training runs end at time {self._span:g}. No bound or band covers later times.")
        return {
            "parameters": case.inputs[0, sliders(case.sample)[0]].tolist(),
            "isTest": case.is_test,
            "warnings": warnings,
            "errors": [
                {"name": each.output.name, "bound": _plain(each.bound), "size": each.size, "error": each.error}
                for each in case.outputs
            ],
            "numbers": [row for each in case.outputs for row in _numbers(case, each, question.step)],
            "pictures": self._drawn(case, case.outputs[question.output], question),
        }

    def vtu(self, question: Question) -> bytes:
        """Every field at that step, with its band."""
        case, fields = self._case(question.sample, question.parameters), []
        for each, band in zip(case.outputs, band_names([y.output.name for y in case.outputs]), strict=True):
            if space := each.output.space:
                at = _at(each, question.step)
                fields += [(each.output.name, each.values[at], space), (band, case.band(each, at), space)]
        if not fields:
            raise ValueError("The outputs are plain numbers, on no mesh. `keras-minn predict` writes them as a table.")
        with tempfile.TemporaryDirectory() as folder:
            write_on_mesh(path := Path(folder) / "prediction.vtu", fields, [0], False)
            return path.read_bytes()

    def _new_case(self, sample: int, parameters: tuple[float, ...] | None) -> Case:
        return Case(self._surrogate, self._trust, self._sample(sample), parameters, self._coverage)

    def _drawn(self, case: Case, predicted: Predicted, question: Question) -> list[dict[str, Any]]:
        space, at = predicted.output.space, _at(predicted, question.step)
        if not space and predicted.output.times is None:
            return []

        def shown(values: np.ndarray) -> np.ndarray:
            return component_of(values, space.components if space else predicted.output.dim, question.component)

        whole, truth = shown(predicted.values), predicted.truth
        limits = _limits(whole, *([] if truth is None else [shown(truth)]))  # of the run, so that time keeps one scale
        if not space:
            curves = {"prediction": whole, "band": shown(case.band(predicted, slice(None)))}
            curves |= {} if truth is None else {"truth": shown(truth)}
            curves = {name: values[:, 0] for name, values in curves.items()}
            return [graph("time", np.array(self._surrogate.times), curves) | {"role": "prediction", "limits": limits}]
        now, on_line = {"prediction": whole[at][0]}, space.mesh.points.shape[1] == 1
        if on_line or question.beside == "band":
            now["band"] = shown(case.band(predicted, at))[0]
        if truth is not None and at.start < len(truth):
            now |= {"truth": shown(truth[at])[0], "error": shown(predicted.values[at] - truth[at])[0]}
        if on_line:
            curves = {name: values for name, values in now.items() if name != "error"}
            pictures = [self._pictures.along(space, curves) | {"role": "prediction", "limits": limits}]
        else:
            pictures = [self._field("prediction", space, now["prediction"], limits, question)]
        values = now.get(role := question.beside)
        if role in self.outline["fields"]:
            part = case.sample.input_parts[int(role.removeprefix("input "))]
            space, size = part.space, getattr(part.space, "components", 1)
            values = component_of(case.inputs[0, part.columns], size, None if size > 1 else 0)
        if values is None or not np.isfinite(values).all() or (on_line and role in ("truth", "band")):
            return pictures
        if role != "truth":
            limits = _limits(values, -values) if role == "error" and values.min() < 0 else _limits(values)
        return [*pictures, self._field(role, space, values, limits, question)]

    def _field(self, role: str, space: FESpace, values: np.ndarray, limits: Any, question: Question) -> dict[str, Any]:
        if space.mesh.points.shape[1] == 1:
            picture = self._pictures.along(space, {"prediction": values})
        else:
            picture = self._pictures.colours(space, values, question.cut, question.known)
        return picture | {"role": role, "limits": limits}


def _numbers(case: Case, predicted: Predicted, step: int) -> list[dict[str, Any]]:
    if (output := predicted.output).space:
        return []
    at = _at(predicted, step)
    values, band = predicted.values[at][0], case.band(predicted, at)[0]
    truth = predicted.truth[at][0] if predicted.truth is not None and at.start < len(predicted.truth) else None
    return [
        {
            "name": output.name + f" {k}" * (output.dim > 1),
            "value": float(values[k]),
            "band": _plain(band[k]),
            "truth": None if truth is None else float(truth[k]),
        }
        for k in range(min(output.dim, _MOST_NUMBERS))
    ]


def _at(predicted: Predicted, step: int) -> slice:
    return slice(predicted.step(step), predicted.step(step) + 1)


def _limits(*arrays: np.ndarray) -> list[float]:
    return [float(min(each.min() for each in arrays)), float(max(each.max() for each in arrays))]


def _plain(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
