"""A network that advances the state of a run by one step (Franco, Fresca, Tombari and Manzoni, arXiv 2308.01602).

It is trained on several steps in a row, from its own earlier predictions, so that it learns to damp its errors.
"""

from typing import Any

import numpy as np
from scipy import sparse

from fem.times import slack
from keras_minn.networks import graph
from keras_minn.surrogate.candidate import Design, Limits, Unsuitable
from keras_minn.surrogate.features import EXAMPLES, Shown
from keras_minn.surrogate.nodal import MANY_SAMPLES, Nodal, passes_a_second
from keras_minn.surrogate.samples import Samples

_WINDOW = 2  # steps that the gradient passes through
_CARRIED = 0.5  # the share of windows that go on from the last prediction for their run, and not from the truth
_NEAR = 0.5  # of the first step's variation: an input this close to it is the initial state
_SAME = 1e-5  # of the outputs' scale
_FORWARD = 3  # passes in prediction, in the time of one in training


class Start:
    """Where runs begin: at the input `part` that is their initial state, or else at their mean first step.

    If that is not yet the first step of every run, one `lead` step gets there. `loads` are the columns of `x` that hold
    the histories at both ends of each step. `marks` are its length, if that varies, and whether it is a `lead` step
    unlike the others.
    """

    def __init__(self, samples: Samples) -> None:
        if samples.times is None:
            raise Unsuitable("the samples are not runs in time")
        self._samples, first = samples, samples.y[:, : samples.dim]
        self._mean = first[: samples.count].mean(axis=0)
        self.part, least = None, _rms(first - self._mean)
        for k, part in enumerate(samples.parts):
            if _is_like(part, samples) and (distance := _rms(first - self._from_input(k, slice(None)))) < _NEAR * least:
                self.part, least = k, distance
        self.lead, lengths = int(least > _SAME), np.diff(samples.times)
        # Many solvers leave out the initial state, and write the first step one step after it.
        ordinary = self.part is not None and abs(samples.times[0] - lengths[0]) <= slack(samples.times)
        lengths, flagged = np.r_[lengths[: self.lead], lengths], bool(self.lead and not ordinary)
        marks = [lengths / lengths.mean()] * bool(np.ptp(lengths) > 10 * slack(samples.times))
        marks += [np.arange(len(lengths)) == 0] * flagged
        self.marks = np.column_stack(marks or [np.zeros(len(lengths))]).astype(np.float32)
        ends = np.arange(-self.lead, samples.steps).clip(0)
        histories = [np.arange(p.columns.start, p.columns.stop).reshape(-1, p.loads) for p in samples.parts if p.loads]
        steps = (each[at] for each in histories for at in (ends[:-1], ends[1:]))
        self.loads = np.hstack([np.zeros((len(lengths), 0), int), *steps])
        self.shown = Shown(1, self.loads.shape[1] + self.marks.shape[1], True, None if flagged else self.part)

    def state(self, row: int, step: int) -> np.ndarray:
        """The true state of a run before this step."""
        if step >= self.lead:
            return self._samples.y[row].reshape(self._samples.steps, -1)[step - self.lead]
        return self._mean if self.part is None else self._from_input(self.part, row)

    def numbers(self, row: int, step: int) -> np.ndarray:
        return np.concatenate([self._samples.x[row, self.loads[step]], self.marks[step]])

    def describe_state(self) -> graph.Operation:
        samples = self._samples
        if self.part is None:
            return graph.constant(samples.x_graph, self._mean)
        width, offset = samples.x.shape[1], -samples.y_mean[: samples.dim] / samples.y_scale
        columns = np.arange(width)[samples.parts[self.part].columns]
        return graph.columns(graph.inputs(width), columns, 1 / samples.y_scale, offset)

    def describe_numbers(self, steps: np.ndarray) -> graph.Operation:
        x, marks, loads = self._samples.x_graph, self.marks[steps], self.loads[steps]
        if not loads.size:
            return graph.constant(x, marks.ravel())
        factors = np.hstack([np.ones(loads.shape), 0 * marks]).ravel()
        offset, columns = (
            np.hstack(each).ravel() for each in ([0 * loads, marks], [loads, np.zeros(marks.shape, int)])
        )
        return graph.columns(x, columns, factors, offset)

    def _from_input(self, part: int, rows: Any) -> np.ndarray:
        samples = self._samples
        raw = samples.raw_inputs[samples.rows[rows], samples.parts[part].columns]
        return ((raw - samples.y_mean[: samples.dim]) / samples.y_scale).astype(np.float32)


class Stepping(Nodal):
    """`state += scale * network(inputs, state, loads)`. Validation rolls whole runs out from their start."""

    @classmethod
    def shown(cls, samples: Samples, base: Any) -> Shown:
        return Start(samples).shown

    @classmethod
    def choose_design(cls, samples: Samples, limits: Limits, base: Any = None) -> Design:
        design = super().choose_design(samples, limits)
        check = samples.plan.validation * samples.steps / _FORWARD
        if check > passes_a_second(samples, design, cls.shown(samples, base)) * limits.trial and not limits.needed:
            raise Unsuitable("the time budget is too short to step through runs of this size")
        return design | {"window": min(_WINDOW, samples.steps - 1)}

    def __init__(self, samples: Samples, design: Design, seed: int = 0, base: Any = None) -> None:
        from keras_minn.native.sparse_rows import SparseRows  # importing it compiles

        super().__init__(samples, design, seed)
        self.start = start = Start(samples)
        self._ends = samples.known.sum(axis=1) - 1 + start.lead  # the steps that each run takes
        some = [(k, k * 7 % self._ends[k]) for k in range(min(samples.count, EXAMPLES))]  # at times all over the runs
        self._build(np.array([np.r_[start.state(*each), start.numbers(*each)] for each in some]), design["window"])
        self._dofs = samples.domain.dofs() if samples.space else np.arange(samples.dim)
        self._places, self._scale = np.argsort(self._dofs), self._change_scale()
        self._ordered_scale = self._scale[self._dofs].reshape(len(self.features.static), -1)
        # From the gradient of the network's padded input to that of the state.
        first, features = self.features.constants.shape[1], self.features
        back = sparse.csr_array(features.matrix[:, first : first + samples.dim].T)
        nodes, channels = np.divmod(back.indices, features.varying)
        arrays = back.data, nodes * self.program.input.width + channels, back.indptr
        self._back = SparseRows(sparse.csr_array(arrays, (samples.dim, self.trainer.workers[0].input.size)))
        self._carried: dict[int, tuple[int, np.ndarray]] = {}

    def describe(self) -> graph.Operation:
        first = self.start.describe_state()
        later = self._unrolled(first, np.arange(len(self.start.marks)))
        return later if self.start.lead else graph.Concatenate((first, later))

    def describe_beyond(self, last: graph.Operation, count: int) -> graph.Operation:
        """So many more steps after the state `last`, each as long as the last that was trained on."""
        return self._unrolled(last, np.full(count, len(self.start.marks) - 1))

    def _unrolled(self, state: graph.Operation, steps: np.ndarray) -> graph.Operation:
        y = self._describe_outputs(graph.inputs(self.features.matrix.shape[1]))
        change = graph.Affine((y,), sparse.diags_array(self._scale).tocsr()[self._dofs])
        constants = graph.joined(*self.features.describe_constants())
        return graph.Unrolled((constants, state, self.start.describe_numbers(steps)), change, len(steps))

    def _step(self, rows: np.ndarray, rate: float) -> float:
        rng, window = np.random.default_rng([self.seed, self.trainer.steps]), self.design["window"]
        starts = []
        for row in rows:
            step, state = self._carried.pop(row, (self._ends[row], None))
            if step >= self._ends[row] or rng.random() > _CARRIED:
                # Windows may overhang both ends of a run, so that every step is seen as often.
                step = rng.integers(1 - window, self._ends[row])
                state = self.start.state(row, max(step, 0))
            starts.append((row, range(max(step, 0), min(step + window, self._ends[row])), state))
        return self.trainer.step(lambda k, *rest: self._window(*starts[k], *rest), len(rows), rate, self.decay)

    def _window(self, row: int, steps: range, state: np.ndarray, first: Any, weights: np.ndarray) -> float:
        """Take these steps, and pass the gradient back through all but the first. Returns the relative error."""
        workers, weighted, squares = [first, *first.later][: len(steps)], [], 0.0
        for step, worker in zip(steps, workers, strict=True):
            state = self._advance(worker, weights, row, step, state)
            residual = state - self.start.state(row, step + 1)
            weighted.append(self._mass(residual[None])[0])
            squares += abs(float(residual @ weighted[-1]))
        size, norm = squares**0.5 + 1e-12, float(self.samples.norms[row]) * (len(steps) / self._ends[row]) ** 0.5
        if size < norm:  # a state that has diverged teaches nothing
            self._carried[row] = steps.stop, state
        slopes, scale = np.zeros_like(state), self._ordered_scale
        for worker in reversed(workers):
            slopes += weighted.pop() * (len(steps) / self.design["window"] / float(size * norm))
            worker.upstream[:, : scale.shape[1]] = slopes.take(self._dofs).reshape(scale.shape) * scale
            if worker is not first:
                worker.backward(self.trainer.transposed)
                slopes += self._back(worker.downstream[None])[0]
        return size / norm

    def _advance(self, worker: Any, weights: np.ndarray, row: int, step: int, state: np.ndarray) -> np.ndarray:
        change = self._outputs(worker, weights, row, state, self.start.numbers(row, step)) * self._ordered_scale
        return state + change.take(self._places)

    def _predict_one(self, row: int, worker: Any, weights: np.ndarray) -> np.ndarray:
        states = [self.start.state(row, 0)]
        for step in range(len(self.start.marks)):
            states.append(self._advance(worker, weights, row, step, states[-1]))
        return np.concatenate(states[self.start.lead :])

    def _change_scale(self) -> np.ndarray:
        """For each dof, the usual size of its component's change in a step; zero if it never changes."""
        state, rows = self.start.state, range(min(self.samples.count, MANY_SAMPLES))
        changes = (state(row, step + 1) - state(row, step) for row in rows for step in range(self._ends[row]))
        squares = np.reshape(sum(change**2 for change in changes), (-1, self.samples.components))
        typical = squares.mean(axis=0)
        return (np.sqrt(typical / self._ends[rows].sum()) * (squares > 1e-12 * typical)).astype(np.float32).ravel()


def _is_like(part: Any, samples: Samples) -> bool:
    """Whether an input has the shape of a state."""
    return part.columns.stop - part.columns.start == samples.dim and (part.space is None) == (samples.space is None)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
