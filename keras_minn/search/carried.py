"""The families for one mesh, on shapes that are each meshed anew.

Such a candidate trains another on a table of the samples: on the morphed reference mesh or, for plain numbers, on the
shapes' measures. Its predictions are carried back to each sample's own mesh and judged there. So it competes with the
networks that run on those meshes, is averaged with them, and may be corrected by one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from keras_minn.networks.members import Carried, Carrier, Member
from keras_minn.networks.table import Measured
from keras_minn.search.additive import Additive
from keras_minn.search.candidate import Base, Candidate, ClosedForm, Design, Limits, Phase, Spec, State, Unsuitable
from keras_minn.search.logarithms import with_best_logarithms
from keras_minn.search.machine import Clock, Machine
from keras_minn.search.regression import Kernel, Linear
from keras_minn.search.table import tabled
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.unet import UNetCandidate

# Keys of `best`: what the inner candidate's state has otherwise, and the logarithms of the table's inputs.
_OWN, _FLOORS = "on the table", "floors"


class _View:
    """The `samples` of a `whole` training set on a table, in the same rows, and the way back to their own meshes."""

    def __init__(self, whole: TrainingSet, table: Measured, samples: TrainingSet) -> None:
        self.samples = samples
        self.carrier = Carrier(table, samples.output_scaling, whole.output_scaling)
        self._meshes = whole.meshes

    def carried(self, predictions: np.ndarray, first: int) -> np.ndarray:
        """Rows of the table's `y`, for the samples from `first` on, as rows of their own `y`."""
        rows = (self.carrier.carried(each, self._meshes[row]) for row, each in enumerate(predictions, first))
        return np.fromiter(rows, object, len(predictions))


class OnTable(Candidate):
    """Its state is that of the `inner` kind of candidate, with the errors and predictions on the own meshes."""

    inner: ClassVar[type[Candidate]]
    morphed: ClassVar[bool] = True

    @classmethod
    def choose_design(cls, samples: TrainingSet, limits: Limits, machine: Machine, base: Base | None = None) -> Design:
        best = samples.remembered((OnTable, cls.morphed), lambda: with_best_logarithms(cls._tabled(samples)))
        floors = best.plan.floors.tolist()
        return {**cls.inner.choose_design(cls._view(samples, floors).samples, limits, machine), _FLOORS: floors}

    @classmethod
    def refit_share(cls, samples: TrainingSet) -> float:
        return cls.inner.refit_share(samples)

    @classmethod
    def _table(cls, samples: TrainingSet) -> Measured:
        table = samples.shaping.morphed if cls.morphed else samples.shaping.table
        if not isinstance(table, Measured):
            raise Unsuitable(f"the shapes are not morphed, since {samples.shaping.fault_reason}")
        return table

    @classmethod
    def _tabled(cls, samples: TrainingSet) -> TrainingSet:
        def make() -> TrainingSet:
            source = tabled(samples.source, cls._table(samples))
            floors = np.zeros(sum(variable.components for variable in source.inputs))
            return TrainingSet(source, None, replace(samples.plan, floors=floors, levels=None))

        return samples.remembered((TrainingSet, cls.morphed), make)

    @classmethod
    def _view(cls, samples: TrainingSet, floors: Sequence[float]) -> _View:
        def make() -> _View:
            return _View(samples, cls._table(samples), cls._tabled(samples).with_floors(np.array(floors)))

        return samples.remembered((_View, cls.morphed, tuple(floors)), make)

    def __init__(self, spec: Spec, state: State, samples: TrainingSet, machine: Machine) -> None:
        super().__init__(spec, state, samples, machine)
        self._on_table = self._view(samples, self.design[_FLOORS])
        best = {key: value for key, value in state.best.items() if key not in (_OWN, _FLOORS)}
        own = replace(state, best=best, **state.best.get(_OWN, {}))
        self._inner = self.inner(replace(spec, kind=self.inner), own, self._on_table.samples, machine)

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        self._inner.train(clock, until, phase)

    def describe(self, base: Member | None = None) -> Member:
        view = self._on_table
        return Carried(view.carrier, self._inner.describe().graph(view.samples.on(0)))

    def snapshot(self) -> State:
        inner = self._inner.snapshot()
        if not inner.is_scored:
            return inner
        samples = self.samples
        predictions = samples.new_predictions()
        # Runs that were added after the choice have no prediction yet.
        for padded, row in zip(predictions, self._on_table.carried(inner.predictions, samples.count), strict=False):
            padded[: len(row)] = row
        errors = samples.errors(predictions[: len(inner.predictions)])
        error = float(errors.mean())
        ratio = error / inner.error if inner.error else 1.0
        curve = [[seconds, ratio * training, ratio * validation] for seconds, training, validation in inner.curve]
        own = {"error": inner.error, "errors": inner.errors, "predictions": inner.predictions, "curve": inner.curve}
        best = {**inner.best, _OWN: own, _FLOORS: self.design[_FLOORS]}
        return replace(inner, error=error, errors=errors, predictions=predictions, curve=curve, best=best)


class RegressionOnTable(OnTable, ClosedForm):
    """It is judged on every sample, as any regression is."""

    inner: ClassVar[type[ClosedForm]]

    @classmethod
    def left_out(cls, state: State, samples: TrainingSet) -> np.ndarray:
        view = cls._view(samples, state.best[_FLOORS])
        return view.carried(cls.inner.left_out(state, view.samples), 0)

    def snapshot(self) -> State:
        state = super().snapshot()
        if not state.is_scored:
            return state
        return replace(state, errors=self.samples.errors(self.left_out(state, self.samples), 0))


class MorphedLinear(RegressionOnTable):
    inner = Linear


class MorphedKernel(RegressionOnTable):
    inner = Kernel


class MorphedAdditive(RegressionOnTable):
    inner = Additive


class MorphedUNet(OnTable):
    inner = UNetCandidate
    heavy = True


class MeasuredLinear(RegressionOnTable):
    inner = Linear
    morphed = False


class MeasuredKernel(RegressionOnTable):
    inner = Kernel
    morphed = False
