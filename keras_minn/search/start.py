"""Runs as a stepping network sees them: a first state, and what is known of each step."""

import numpy as np

from fem.times import slack
from keras_minn.networks.encoder import Shown
from keras_minn.networks.members import Start
from keras_minn.search.candidate import Unsuitable
from keras_minn.search.training_set import TrainingSet

_NEAR = 0.5  # of the first step's variation: an input this close to it is the initial state
_SAME = 1e-5  # of the outputs' scale
_UNEVEN = 10  # times the slack of the times: steps whose lengths differ more are marked with them


class Runs:
    """They begin at the input that is their initial state, or else at their mean first step.

    If that is not yet the first step of every run, one lead step gets there.

    Attributes:
        ends: the number of steps that each run takes.
    """

    def __init__(self, samples: TrainingSet) -> None:
        times = samples.source.times
        if times is None:
            raise Unsuitable("the samples are not runs in time")
        mean = samples.mean_by_place(lambda row: samples.steps_of(row)[0], samples.count)
        self._firsts = [samples.columns.from_places(mean, mesh) for mesh in samples.meshes]
        initial = None
        distance = _distance(samples, self._firsts)
        for place in _like_a_state(samples):
            firsts = _input_as_state(samples, place)
            if (own := _distance(samples, firsts)) < _NEAR * distance:
                self._firsts, initial, distance = firsts, place, own
        lead = int(distance > _SAME)
        # Many solvers leave out the initial state, and write the first step one step after it.
        lead_is_ordinary = initial is not None and abs(2 * times[0] - times[1]) <= slack(times)
        lead_is_marked = bool(lead) and not lead_is_ordinary
        self.start = Start(initial, mean, lead, _marks(times, lead, lead_is_marked))
        self.ends = samples.known.sum(axis=1) - 1 + lead
        self._y, self._x, self._steps = samples.y, samples.x, samples.steps
        loads = {mesh: self.start.load_columns(samples.source.inputs, mesh) for mesh in dict.fromkeys(samples.meshes)}
        self._loads = [loads[mesh] for mesh in samples.meshes]
        plain = [variable for variable in samples.source.inputs if not variable.is_field]
        numbers = self.start.load_columns(plain, None).shape[1] + self.start.marks.shape[1]
        self.shown = Shown(1, numbers, recurrent=True, first=None if lead_is_marked else initial)

    def state(self, row: int, step: int) -> np.ndarray:
        """The true state of a run before this step."""
        if step < self.start.lead:
            return self._firsts[row]
        return self._y[row].reshape(self._steps, -1)[step - self.start.lead]

    def numbers(self, row: int, step: int) -> np.ndarray:
        """The loads at both ends of a step, and its marks."""
        return np.concatenate([self._x[row][self._loads[row][step]], self.start.marks[step]])


def runs_of(samples: TrainingSet) -> Runs:
    return samples.remembered(Runs, lambda: Runs(samples))


def _marks(times: np.ndarray, lead: int, lead_is_marked: bool) -> np.ndarray:
    lengths = np.diff(times)
    lengths = np.r_[lengths[:lead], lengths]
    marks = []
    if np.ptp(lengths) > _UNEVEN * slack(times):
        marks.append(lengths / lengths.mean())
    if lead_is_marked:
        marks.append(np.arange(len(lengths)) == 0)
    return np.column_stack(marks or [np.zeros(len(lengths))]).astype(np.float32)


def _like_a_state(samples: TrainingSet) -> list[int]:
    """The places of the inputs that have the shape of a step of the one output."""
    output, *others = samples.columns.variables
    if others:
        return []
    meshes = dict.fromkeys(samples.meshes)
    return [
        place
        for place, variable in enumerate(samples.source.inputs)
        if variable.is_field == output.is_field and all(variable.width(mesh) == output.dim(mesh) for mesh in meshes)
    ]


def _input_as_state(samples: TrainingSet, place: int) -> list[np.ndarray]:
    """That input of each sample, in the units of `y`."""
    scaling = samples.output_scaling
    by_site = (sample.inputs[place].reshape(-1, len(scaling.means)) for sample in samples.source)
    return [((values - scaling.means) / scaling.scales[0]).astype(np.float32).ravel() for values in by_site]


def _distance(samples: TrainingSet, states: list[np.ndarray]) -> float:
    """The root mean square difference between these states and the runs' first steps."""
    squares = [np.mean((samples.steps_of(row)[0] - state) ** 2) for row, state in enumerate(states)]
    return float(np.sqrt(np.mean(squares)))
