"""One prediction with all that is known of its error."""

import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem.dataset import Dataset, is_named, parameter_columns
from fem.output import Output
from fem.times import slack

from ..surrogate.surrogate import Surrogate
from ..trust import Trust


@dataclass(frozen=True, eq=False)
class Predicted:
    """One output. `values` are `(steps, dim)`. Only a test sample has a `truth`, for the steps that it lasts."""

    output: Output
    values: np.ndarray
    bound: float
    size: float  # the norm of what the bound covers
    truth: np.ndarray | None
    error: float | None

    def step(self, asked: int) -> int:
        """An output that holds for the whole run has only one."""
        return min(asked, len(self.values) - 1)


class Case:
    """A test `sample`, or its inputs with other `parameters`."""

    def __init__(self, surrogate: Surrogate, trust: Trust, sample: Dataset, parameters: Any, coverage: float) -> None:
        self.sample, self._trust, self._coverage, self._times = sample, trust, coverage, surrogate.times
        self._mesh = None if sample.meshes is None else sample.meshes[0]
        self.inputs, columns = sample.inputs.astype(np.float64), sliders(sample)[0]
        if parameters is not None:
            self.inputs[0, columns] = parameters
        self.is_test = np.array_equal(self.inputs, sample.inputs)
        # Of times beyond the span, which the page tells of when it shows one.
        with warnings.catch_warnings(action="ignore"):
            found = surrogate.predict(self.inputs, mesh=self._mesh)
        self.warnings = [_alone(sentence) for sentence in trust.unusual(self.inputs, self._mesh)]
        bounds, named = trust.bound(found, coverage, self._mesh), is_named(sample)
        self.outputs = [
            self._predicted(each, found[each.name] if named else found, bounds[each.name] if named else bounds)
            for each in sample.output_parts
        ]

    def band(self, predicted: Predicted, steps: slice) -> np.ndarray:
        """`(steps, dim)`."""
        name, values = predicted.output.name, predicted.values[steps]
        times = None if predicted.output.times is None or self._times is None else self._times[steps]
        if is_named(self.sample):
            return self._trust.band({name: values}, self._coverage, self._mesh, times)[name]
        return self._trust.band(values, self._coverage, self._mesh, times)

    def _predicted(self, output: Output, values: np.ndarray, bound: np.ndarray) -> Predicted:
        values = values.reshape(-1, output.dim)
        if output.times is not None and self._times is not None:
            output = output.on(self._times[self._times <= np.nanmax(output.times) + slack(self._times)])
        own = values[: output.steps].reshape(output.values.shape)
        truth = output.values.reshape(-1, output.dim)[output.known[0]] if self.is_test else None
        size, error = math.sqrt(output.squares(own).sum()), float(output.errors(own)[0]) if self.is_test else None
        return Predicted(output, values, float(bound[0]), size, truth, error)


def sliders(data: Dataset) -> tuple[list[int], list[str]]:
    """The columns of the inputs that are plain parameters, and their names. A load history has too many for that."""
    parts, columns = data.input_parts, parameter_columns(data.input_parts).tolist()
    names = dict(zip(columns, data.parameter_names or (f"parameter {k}" for k in range(len(columns))), strict=True))
    own = [k for k in columns if not any(part.loads and part.columns.start <= k < part.columns.stop for part in parts)]
    return own, [names[k] for k in own]


def _alone(sentence: str) -> str:
    """A warning about the only sample."""
    return re.sub(r"^In sample 0, (.)", lambda match: match[1].upper(), sentence)
