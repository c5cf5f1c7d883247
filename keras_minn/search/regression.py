"""The families with a closed form: the mean, and a linear map and kernel regression between POD coefficients.

They train on all samples. What they are judged by is each sample's prediction from all the others.

For runs, the POD is of single steps, and then of the series of their coefficients.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from keras_minn.networks.graph import Affine, KernelSum, Operation
from keras_minn.networks.members import Constant, Member, Ready
from keras_minn.numerics.kernel import kernel_sum
from keras_minn.numerics.kernel_search import Form, Search
from keras_minn.numerics.ridge import Ridge
from keras_minn.search.candidate import Base, Candidate, ClosedForm, Design, Limits, Phase, Spec, State, Unsuitable
from keras_minn.search.design import Kind
from keras_minn.search.machine import Clock, Machine
from keras_minn.search.reduction import PARAMETER, reduction_of
from keras_minn.search.training_set import TrainingSet

BY_MODE = {"unseen", "amounts", "slopes", "offset"}  # the arrays of a fit whose last axis counts the output modes
_DECODED_VALUES = 4_000_000  # at a time
_SPARED = 1.005  # times the least error: the modes that gain less are not worth their cost
_LARGEST_PRODUCT = 4_000_000  # values, in the modes of whole runs; larger ones stay in two factors
_MOST_CENTRES = 2000  # the fit grows with their cube, and a prediction with their number
_CENTRES_A_TUNED_SAMPLE = 3  # one fit of so many costs about as much as the tuning
_MOST_FOR_FORMS = 250  # samples, on which all kernels are tried
_FOR_QUICK_TUNING = 120  # samples
_FEWEST_FOR_TUNING, _MOST_FOR_TUNING = 60, 750  # samples, on which the best is refined
_TUNING_SPEED = 5e7  # samples cubed a second: some forty evaluations, of ten products each
_FEWEST_MODES, _MOST_MODES = 4, 64  # of an input field
_SAMPLES_A_MODE = 4
_OWN_RATES = 40  # so many parameters get a length scale each; more share one
_RATE_A_GAP = 0.5  # the most rate of a coarse parameter, times the gap between its levels
_TILT = 0.25  # at a setting of one, a mode's rate rises with this power of its faintness
_FAINTEST_MODE = 1e-6  # the deviation of a coefficient, which keeps its logarithm finite


class Mean(Candidate):
    """The mean output: the answer where the inputs tell nothing."""

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        samples, columns = self.samples, self.samples.columns
        mean = samples.mean_by_place(samples.steps_of, len(samples))
        predictions = samples.new_predictions()
        for row, prediction in enumerate(predictions, samples.count):
            mesh = samples.meshes[row]
            own = columns.by_place(samples.steps_of(row), mesh)
            without_it = columns.from_places(mean + (mean - own) / (len(samples) - 1), mesh)
            prediction[: without_it.size] = without_it.ravel()
        trained = (columns.from_places(mean, mesh).ravel() for mesh in samples.meshes[: samples.plan.validation])
        self._offer(predictions, {"mean": mean}, samples.errors(trained, 0).mean())
        self.state = replace(self.state, finished=True)

    def describe(self, base: Member | None = None) -> Member:
        samples = self.samples
        return Constant(samples.input_scaling, samples.columns, self.state.best["mean"].reshape(samples.steps, -1))


def input_modes(count: int) -> int:
    """How many modes of an input field so many samples can learn from."""
    return max(_FEWEST_MODES, min(_MOST_MODES, count // _SAMPLES_A_MODE))


def largest_gaps(values: np.ndarray) -> np.ndarray:
    """The widest gap between the sorted values of each column; infinite for a constant one."""
    gaps = np.diff(np.sort(values, axis=0), axis=0).max(axis=0)
    return np.where(gaps > 0, gaps, np.inf)


class Reduced(Candidate):
    """A map to the outputs' POD coefficients, from the parameters and the leading `input_modes` of each field."""

    def __init__(self, spec: Spec, state: State, samples: TrainingSet, machine: Machine) -> None:
        super().__init__(spec, state, samples, machine)
        self.check(samples)
        self.reduction = reduction_of(samples)
        self.columns = np.flatnonzero(self.reduction.rank < self.design.get("input_modes", np.inf))
        self.z = self.reduction.z[:, self.columns]
        if not len(samples.basis) or not self.z.size:
            raise Unsuitable("the inputs or the outputs never vary")

    @staticmethod
    def check(samples: TrainingSet) -> None:
        if not samples.comparable:
            raise Unsuitable("each sample has a mesh of its own")

    def _decoded(self, coefficients: Operation, unit: float = 1.0) -> Member:
        """The member that gives `y` from its leading coefficients, which are in this `unit`."""
        basis, count = self.samples.basis, coefficients.width
        modes = unit * basis.whole.modes[:count]
        mean, in_space = basis.whole.mean, basis.in_space
        if in_space and (count > len(in_space) or count * self.samples.y.shape[1] > _LARGEST_PRODUCT):
            series = Affine((coefficients,), modes.astype(np.float32), mean)
            return Ready(Affine((series,), in_space.modes.astype(np.float32), in_space.mean, steps=basis.steps))
        if in_space:
            modes = (modes.reshape(-1, len(in_space)) @ in_space.modes).reshape(count, -1)
            mean = in_space.decode(mean.reshape(-1, len(in_space))).ravel()
        return Ready(Affine((coefficients,), modes.astype(np.float32), mean))


class Regression(Reduced, ClosedForm):
    """`best["unseen"]` predicts every sample's coefficients without the use of that sample."""

    def describe(self, base: Member | None = None) -> Member:
        return self._decoded(self._coefficients())

    @abstractmethod
    def _coefficients(self) -> Operation: ...

    @classmethod
    def left_out(cls, state: State, samples: TrainingSet) -> np.ndarray:
        return samples.basis.decode(state.best["unseen"])

    def left_out_errors(self) -> np.ndarray:
        """The error of each sample, with what lies outside the basis."""
        unseen = self.state.best["unseen"]
        size = max(1, _DECODED_VALUES // self.samples.y.shape[1])
        blocks = (self.samples.basis.decode(unseen[at : at + size]) for at in range(0, len(unseen), size))
        return self.samples.errors((row for block in blocks for row in block), 0)

    def _errors_by_modes(self, unseen: np.ndarray) -> np.ndarray:
        """Each sample's error if only the first mode is kept, the first two, and so on."""
        truth = self.samples.basis.coefficients
        count = unseen.shape[1]
        squares = np.c_[truth**2, np.zeros(len(truth))]
        dropped = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
        wrong = np.cumsum((unseen - truth[:, :count]) ** 2, axis=1)
        return np.sqrt(wrong + dropped[:, 1 : count + 1]) / self.samples.norms[:, None]

    def _finish(self, unseen: np.ndarray, fitted: dict[str, Any]) -> None:
        """Offer the fit, less the modes that do not help."""
        errors = self._errors_by_modes(unseen).mean(axis=0)
        modes = 1 + int(np.argmax(errors <= _SPARED * errors.min()))
        best = fitted | {"unseen": unseen}
        for name in BY_MODE & best.keys():
            best[name] = best[name][..., :modes].copy()
        self._offer(self.samples.basis.decode(best["unseen"][self.samples.validation]), best, errors[modes - 1])
        self.state = replace(self.state, finished=True)
        if self.state.is_scored:
            self.state = replace(self.state, errors=self.left_out_errors())


class Linear(Regression):
    """Ridge regression."""

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        truth = self.samples.basis.coefficients
        ridge = Ridge(self.z, truth)
        penalty = self.design.get("tuned") or float(ridge.best_penalty(self.samples.norms))
        slopes, offset = ridge.solve(penalty)
        self._finish(truth - ridge.left_out(penalty), {"slopes": slopes, "offset": offset, "tuned": penalty})

    def _coefficients(self) -> Operation:
        reduction, best = self.reduction, self.state.best
        matrix = (reduction.matrix @ best["slopes"]).astype(np.float32)
        return Affine((reduction.source,), matrix, best["offset"], reduction.centre)


class Kernel(Regression):
    """Kernel regression. Each parameter has its own length scale.

    A field has one, and a power that tilts it towards its weaker modes.
    """

    @classmethod
    def choose_design(cls, samples: TrainingSet, limits: Limits, machine: Machine, base: Base | None = None) -> Design:
        if limits.design.kind is Kind.ONE_AT_A_TIME:
            raise Unsuitable("it would invent how the parameters act together")
        return {"input_modes": input_modes(len(samples)), "coarse": limits.design.coarse}

    def search(self, count: int) -> Search:
        """The search for the best kernel on the leading `count` samples."""
        x = self.z[:count] / self._spread
        y = self.samples.basis.coefficients[:count]
        if y.shape[1] > len(y):
            y = np.linalg.qr(y.T)[1].T  # fewer columns, the same lengths
        return Search(x, y, self.samples.norms[:count], self._sharing(), self._most_rates())

    def _most_rates(self) -> np.ndarray:
        """The kernel must reach across the gaps of a parameter that has few levels."""
        coarse = list(self.design.get("coarse", ()))
        most = np.full(self.z.shape[1], np.inf)
        most[coarse] = _RATE_A_GAP * self._spread / largest_gaps(self.z[:, coarse])
        return most

    def _sharing(self) -> np.ndarray:
        """Which columns of `z` each setting acts on: all, those of one input, one parameter, or a field's tilt."""
        part = self.reduction.part[self.columns]
        is_parameter = self.reduction.rank[self.columns] == PARAMETER
        sharing = [np.ones(len(part))]
        if len(set(part)) > 1:
            sharing += [part == place for place in np.unique(part)]
        if 1 < is_parameter.sum() <= _OWN_RATES:
            sharing += list(np.eye(len(part))[is_parameter])
        strengths = np.log(self.z.std(axis=0).clip(_FAINTEST_MODE))
        for place in np.unique(part[~is_parameter]):
            own = part == place
            sharing.append(np.where(own, _TILT * (strengths[own].max() - strengths), 0))
        return np.array(sharing, float).T

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        tuned = self.design.get("tuned") or self._tuned(clock, until)
        form = Form(tuned["correlation"], tuned["product"])
        kernel = self.search(1).kernel(form, tuned["settings"])
        x = self.z / self._spread
        truth = self.samples.basis.coefficients
        centres = tuned["centres"]
        fitted, residuals = kernel.fit(x[:centres], truth[:centres])
        unseen = np.vstack([truth[:centres] - residuals, kernel_sum(x[centres:], form.name, fitted)])
        for name in fitted.keys() & {"rates", "slopes", "factors"}:
            fitted[name] = fitted[name] / self._spread
        self._finish(unseen, fitted | {"correlation": form.name, "tuned": tuned})

    def _tuned(self, clock: Clock, until: float) -> dict[str, Any]:
        """The best form and settings that there is time to find, and how many centres there is time to fit."""
        start = clock()
        affordable = (max(until - start, 0) * _TUNING_SPEED) ** (1 / 3)
        count = int(np.clip(affordable, _FEWEST_FOR_TUNING, _MOST_FOR_TUNING))
        search = self.search(min(count, _MOST_FOR_FORMS))
        refined = len(search.x) < min(count, len(self.z))
        forms_until = (start + until) / 2 if refined else until
        found = search.best(lambda: clock() > forms_until)
        if clock() > forms_until:  # however late it is, the kernel gets a little tuning
            found = min(found, self.search(min(count, _FOR_QUICK_TUNING)).quick(), key=search.objective)
        _, form, settings = found
        if refined:
            settings = self.search(count).descend(form, settings, lambda: clock() > until)[1]
        centres = min(_MOST_CENTRES, _CENTRES_A_TUNED_SAMPLE * max(count, _MOST_FOR_FORMS))
        return {"correlation": form.name, "product": form.product, "settings": settings, "centres": centres}

    @property
    def _spread(self) -> float:
        return float(np.sqrt(self.z.var(axis=0).sum())) or 1.0

    def _coefficients(self) -> Operation:
        best = self.state.best
        fitted = {name: array for name, array in best.items() if name not in ("unseen", "correlation", "tuned")}
        return KernelSum((self.reduction.describe(self.columns),), best["correlation"], fitted)
