"""One prediction with all that is known of its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem.dataset import Dataset, is_named, on_mesh, parameter_columns
from fem.output import Output

from ..engines.comparison import at_steps_of
from ..engines.engine import by_name, for_user
from ..surrogate.surrogate import Surrogate
from ..trust.trust import shortened


@dataclass(frozen=True, eq=False)
class Predicted:
    """One output. `values` are `(steps, dim)`. Only a test sample has a `truth`, for the steps that it lasts."""

    output: Output
    values: np.ndarray
    bound: float
    size: float  # the norm of what the bound covers
    truth: np.ndarray | None
    error: float | None

    def at(self, asked: int) -> slice:
        """The step that was asked for. An output that holds for the whole run has only one."""
        step = min(asked, len(self.values) - 1)
        return slice(step, step + 1)

    def truth_at(self, step: slice) -> np.ndarray | None:
        """The true values of one step, unless this is no test sample or its run has ended."""
        if self.truth is None or step.start >= len(self.truth):
            return None
        return self.truth[step.start]


@dataclass(frozen=True)
class Slider:
    """A plain parameter, and its column of the inputs."""

    name: str
    column: int


class Case:
    """The test sample in `row`, or its inputs with other `parameters`. If those explain the shape, it follows.

    A test sample is shown with its held-out prediction, as the surrogate may have learnt it since.
    """

    def __init__(
        self, surrogate: Surrogate, sample: Dataset, row: int, parameters: Sequence[float] | None, coverage: float
    ) -> None:
        self.sample = sample
        self._times = surrogate.times
        self._coverage = coverage
        self._mesh = None if sample.meshes is None else sample.meshes[0]
        self._columns = [slider.column for slider in sliders(sample)]

        self.inputs = sample.inputs.astype(np.float64)
        if parameters is not None:
            self.inputs[0, self._columns] = parameters
        self.is_test = np.array_equal(self.inputs, sample.inputs)

        if not (self.is_test or self._mesh is None or surrogate.needs_mesh):
            self._mesh = surrogate.mesh_for(self.inputs)
            sample = on_mesh(sample, self._mesh)

        predictions = surrogate.predict(self.inputs, mesh=self._mesh, warn=False)
        self._trust = surrogate.trust.at(self.inputs, self._mesh)
        self.warnings = shortened([finding.alone for finding in self._trust.findings])
        if self.is_test:
            self._trust = self._trust.as_held_out(row)
            for key, held_out in by_name(surrogate.held_out_predictions).items():
                by_name(predictions)[key][0, : len(held_out[row])] = held_out[row]
        values = by_name(predictions)
        bounds = by_name(self._trust.bound(predictions, coverage))
        self.outputs = []
        for output in sample.output_parts:
            key = self._key(output)
            self.outputs.append(self._predicted(output, values[key], float(bounds[key][0])))

    @property
    def parameters(self) -> list[float]:
        """The value of each slider."""
        return self.inputs[0, self._columns].tolist()

    def band(self, predicted: Predicted, steps: slice) -> np.ndarray:
        """The band of one output at some of its steps, as `(steps, dim)`."""
        times = None
        if predicted.output.times is not None and self._times is not None:
            times = self._times[steps]
        key = self._key(predicted.output)
        values = for_user({key: predicted.values[steps]})
        return by_name(self._trust.band(values, self._coverage, times))[key]

    def _key(self, output: Output) -> str | None:
        return output.name if is_named(self.sample) else None

    def _predicted(self, output: Output, values: np.ndarray, bound: float) -> Predicted:
        values = values.reshape(-1, output.dim)
        output = at_steps_of(self._times, output)
        compared = values[: output.steps].reshape(output.values.shape)
        size = math.sqrt(output.squares(compared).sum())
        if not self.is_test:
            return Predicted(output, values, bound, size, None, None)
        truth = output.values.reshape(-1, output.dim)[output.known[0]]
        return Predicted(output, values, bound, size, truth, float(output.errors(compared)[0]))


def sliders(data: Dataset) -> list[Slider]:
    """A slider for each plain parameter. A load history has too many for that."""
    histories = [part.columns for part in data.input_parts if part.loads]
    found = []
    for number, column in enumerate(parameter_columns(data.input_parts).tolist()):
        if any(history.start <= column < history.stop for history in histories):
            continue
        name = data.parameter_names[number] if data.parameter_names else f"parameter {number}"
        found.append(Slider(name, column))
    return found
