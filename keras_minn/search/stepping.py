"""A network that advances the state of a run by one step (Franco, Fresca, Tombari and Manzoni, arXiv 2308.01602).

It is trained on several steps in a row, from its own earlier predictions, so that it learns to damp its errors.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from keras_minn.networks.encoder import Encoder
from keras_minn.networks.members import Member, Stepper
from keras_minn.search.candidate import Base, Design, Limits, Spec, State, Unsuitable
from keras_minn.search.descent import TINY
from keras_minn.search.encoding import fitted_encoder
from keras_minn.search.machine import Machine
from keras_minn.search.nodal import MANY_SAMPLES, Nodal, passes_a_second, with_padded_columns
from keras_minn.search.start import runs_of
from keras_minn.search.training_set import TrainingSet

if TYPE_CHECKING:
    from keras_minn.native.sparse_rows import SparseRows
    from keras_minn.native.trainer import Worker

_WINDOW = 2  # steps that the gradient passes through
_CARRIED = 0.5  # the share of windows that go on from the last prediction for their run, and not from the truth
_FORWARD = 3  # passes in prediction, in the time of one in training
_STRIDE = 7  # steps between the examples of one run and the next, so that they lie at times all over the runs
_UNCHANGING = 1e-12  # of a component's mean squared change: less is rounding


@dataclass(frozen=True, eq=False)
class Window:
    """Some steps of the run in `row`, and the state before them."""

    row: int
    steps: range
    state: np.ndarray


class Stepping(Nodal):
    """`state += scale * network(inputs, state, loads)`. Validation rolls whole runs out from their start."""

    @classmethod
    def encoder_for(cls, samples: TrainingSet, base: Base | None) -> Encoder:
        runs = runs_of(samples)

        def example(row: int) -> np.ndarray:
            step = row * _STRIDE % runs.ends[row]
            return np.r_[runs.state(row, step), runs.numbers(row, step)]

        return samples.remembered((Encoder, runs), lambda: fitted_encoder(samples, runs.shown, example))

    @classmethod
    def choose_design(cls, samples: TrainingSet, limits: Limits, machine: Machine, base: Base | None = None) -> Design:
        design = super().choose_design(samples, limits, machine)
        passes_in_trial = passes_a_second(samples, cls.encoder_for(samples, None), design) * limits.trial
        passes_a_check = samples.plan.validation * samples.steps / _FORWARD
        if passes_a_check > passes_in_trial and not limits.needed:
            raise Unsuitable("the time budget is too short to step through runs of this size")
        return {**design, "window": min(_WINDOW, samples.steps - 1)}

    def __init__(self, spec: Spec, state: State, samples: TrainingSet, machine: Machine) -> None:
        super().__init__(spec, state, samples, machine)
        self.runs = runs_of(samples)
        self._change = samples.remembered(Stepping, self._usual_change)
        self._carried: dict[int, tuple[int, np.ndarray]] = {}  # by run: a step, and the prediction before it

    def describe(self, base: Member | None = None) -> Member:
        network = self.program.network
        scale = self._change[None]
        return Stepper(self.encoder, network, self._named_weights, scale, self.runs.start, self.samples.output_scaling)

    def _step(self, rows: np.ndarray, rate: float) -> float:
        rng = np.random.default_rng([self.spec.seed, self.trainer.steps])
        windows = [self._next_window(row, rng) for row in rows]

        def loss(k: int, worker: "Worker", weights: np.ndarray) -> float:
            return self._loss(windows[k], worker, weights)

        return self.trainer.step(loss, len(rows), rate, self.decay)

    def _next_window(self, row: int, rng: np.random.Generator) -> Window:
        length = self.design["window"]
        end = self.runs.ends[row]
        step, state = self._carried.pop(row, (end, np.zeros(0)))
        if step >= end or rng.random() > _CARRIED:
            # Windows may overhang both ends of a run, so that every step is seen as often.
            step = int(rng.integers(1 - length, end))
            state = self.runs.state(row, max(step, 0))
        return Window(row, range(max(step, 0), min(step + length, end)), state)

    def _loss(self, window: Window, first: "Worker", weights: np.ndarray) -> float:
        """Take the window's steps, pass the gradient back through all but the first, and return the relative error."""
        row, steps, state = window.row, window.steps, window.state
        workers = [first, *first.later][: len(steps)]
        weighted = []
        squares = 0.0
        for step, worker in zip(steps, workers, strict=True):
            state = self._advance(worker, weights, row, step, state)
            residual = self.samples.relative(row, state - self.runs.state(row, step + 1))
            weighted.append(self._kernels(row).mass(residual[None])[0])
            squares += abs(float(residual @ weighted[-1]))
        length = squares**0.5 + TINY
        to_whole_run = float(self.runs.ends[row] / len(steps)) ** 0.5
        if length * to_whole_run < 1:  # a state that has diverged teaches nothing
            self._carried[row] = steps.stop, state

        factor = len(steps) / self.design["window"] * to_whole_run / length
        slopes = np.zeros_like(state)
        for worker in reversed(workers):
            slopes += self.samples.relative(row, weighted.pop()) * factor
            self._set_gradient(worker, row, slopes * self._scale(row))
            if worker is not first:
                worker.backward(self.trainer.transposed)
                slopes += self._to_state(row)(worker.downstream[None])[0]
        return length * to_whole_run

    def _to_state(self, row: int) -> "SparseRows":
        """From the gradient of the network's padded input to that of the state."""
        kernels = self._kernels(row)

        def make() -> "SparseRows":
            from keras_minn.native.sparse_rows import SparseRows  # importing it compiles

            binding = kernels.binding
            end = binding.matrix.shape[1] - len(self.runs.numbers(row, 0))
            back = sparse.csr_array(binding.matrix[:, end - len(self.runs.state(row, 0)) : end].T)
            return SparseRows(with_padded_columns(back, binding.varying, kernels.program.input.width))

        return self.samples.remembered((Stepping, kernels), make)

    def _advance(self, worker: "Worker", weights: np.ndarray, row: int, step: int, state: np.ndarray) -> np.ndarray:
        return state + self._forward(worker, weights, row, state, self.runs.numbers(row, step)) * self._scale(row)

    def _scale(self, row: int) -> np.ndarray:
        return self.samples.columns.from_places(self._change, self.samples.meshes[row])

    def _predict_one(self, row: int, worker: "Worker", weights: np.ndarray) -> np.ndarray:
        states = [self.runs.state(row, 0)]
        for step in range(len(self.runs.start.marks)):
            states.append(self._advance(worker, weights, row, step, states[-1]))
        return np.concatenate(states[self.runs.start.lead :])

    def _usual_change(self) -> np.ndarray:
        """For each place, the usual size of its component's change in a step; zero if it never changes."""
        runs = self.runs
        count = min(self.samples.count, MANY_SAMPLES)

        def squared_changes(row: int) -> np.ndarray:
            changes = (runs.state(row, step + 1) - runs.state(row, step) for step in range(runs.ends[row]))
            return sum((change**2 for change in changes), np.zeros_like(runs.state(row, 0)))

        squares = self.samples.mean_by_place(squared_changes, count)
        typical = self.samples.columns.typical(squares)
        usual = np.sqrt(typical / runs.ends[:count].mean())
        return np.where(squares > _UNCHANGING * typical, usual, 0).astype(np.float32)
