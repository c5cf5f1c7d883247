"""Quantities as functions of the inputs, each from the model that predicts it best.

A quantity is taken from the surrogate's prediction, or from a regression of that quantity alone, whichever missed the
held-out runs by less. The regression needs no mesh, so it also serves shapes that vary. Runs that the solver adds
during a study teach the regression, and correct either model near themselves.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from fem import Dataset
from fem.output import Output, reference_sizes

from ..engines import Compared
from ..engines.comparison import at_steps_of
from ..engines.engine import by_name
from ..numerics.kernel import correlation
from ..search.machine import Machine
from ..search.splitting import FEWEST_SAMPLES
from ..surrogate.surrogate import Surrogate
from ..surrogate.training import train
from ..trust.quantity import Quantity, outcomes_of
from ..trust.spread import Spread
from .quantities import Measure, whole

_VALUES_AT_ONCE = 2**22  # of predictions, so that memory does not grow with the number of inputs
_MOST_ROWS_AT_ONCE = 8192
_EXACT = 5e-4  # a relative error that no regression needs to better
_SECONDS_AS_RIVAL, _SECONDS_ALONE = 8.0, 30.0  # the most for the regressions, which end when they are done
_REACH = 0.15  # of the trained ranges: the length over which a solved run corrects a model
_SMOOTHING = 0.01  # two runs in one place may differ, as when each is meshed anew


class Source(StrEnum):
    SURROGATE = "the surrogate"
    REGRESSION = "a regression of its own"


class Predicted(NamedTuple):
    """By the names of some quantities: their `values` for some rows, and how far from those the truth lies at most."""

    values: dict[str, np.ndarray]
    margins: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Known:
    """Solved runs: their `rows` of inputs, and the `values` of each quantity in them."""

    rows: np.ndarray
    values: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, rows: np.ndarray, outputs: Mapping[str, Output], measures: Mapping[str, Measure], times: np.ndarray | None
    ) -> Self:
        """`times` are the surrogate's, which the measures count their steps by."""
        values = {}
        for name, measure in measures.items():
            truth = at_steps_of(times, outputs[measure.output])
            steps = None if truth.times is None or times is None else len(times)
            values[name] = outcomes_of(measure.quantity, Compared(truth, truth.values), steps).truth
        return cls(np.asarray(rows, np.float64), values)

    def has(self, rows: np.ndarray) -> np.ndarray:
        """For each of these rows, whether it is that of a run."""
        return np.array([np.isclose(self.rows, row, rtol=1e-7, atol=0).all(axis=1).any() for row in rows], bool)

    def take(self, which: np.ndarray) -> Self:
        return type(self)(self.rows[which], {name: values[which] for name, values in self.values.items()})

    def joined(self, other: Self) -> Self:
        values = {name: np.r_[own, other.values[name]] for name, own in self.values.items()}
        return type(self)(np.r_[self.rows, other.rows], values)


@dataclass(frozen=True, eq=False)
class Response:
    """One `quantity` of the outputs of one `model`."""

    model: Surrogate
    quantity: Quantity
    source: Source

    @cached_property
    def spread(self) -> Spread:
        return self.model.trust._spread(self.quantity)

    @property
    def residuals(self) -> np.ndarray:
        """The truth less the prediction, in each held-out run."""
        return self.spread.outcomes.truth - self.spread.outcomes.predicted

    @property
    def error(self) -> float:
        """The mean relative error on the held-out runs."""
        sizes = reference_sizes(np.abs(self.spread.outcomes.truth), is_field=False)
        return float(np.mean(np.abs(self.residuals) / sizes))

    @property
    def likely_error(self) -> float:
        """The same with about one standard error more, so that a few lucky runs do not choose a model."""
        return self.error * (1 + len(self.residuals) ** -0.5)


@dataclass(frozen=True, eq=False)
class Responses:
    """All quantities of a study. `added` are those of the `known` runs that the surrogate has not learnt."""

    surrogate: Surrogate
    measures: Mapping[str, Measure]
    known: Known
    added: Known
    seed: int
    machine: Machine | None
    chosen: dict[str, Response] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        surrogate: Surrogate,
        measures: Mapping[str, Measure],
        known: Known,
        added: Known,
        seed: int,
        machine: Machine | None,
    ) -> Self:
        """Choose a model for each quantity. `known` are the surrogate's own runs, as far as it keeps them."""
        unchosen = cls(surrogate, measures, known.joined(added), added, seed, machine)
        return replace(unchosen, chosen=unchosen._choose())

    def with_runs(self, runs: Known) -> Self:
        """The same, trained again with these runs too."""
        more = replace(self, known=self.known.joined(runs), added=self.added.joined(runs))
        return replace(more, chosen=more._choose())

    def values(self, rows: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Some quantities at these rows of inputs."""
        values = self._uncorrected(rows, names)
        if not len(self.added.rows):
            return values
        nearness = self._nearness(rows)
        return {name: own + nearness @ self._corrections[name] for name, own in values.items()}

    def predicted(self, rows: np.ndarray, names: Sequence[str], coverage: float) -> Predicted:
        values = self.values(rows, names)
        return Predicted(values, self.margins(rows, values, coverage))

    def margins(self, rows: np.ndarray, values: Mapping[str, np.ndarray], coverage: float) -> dict[str, np.ndarray]:
        """Those of the models, less the share that the correction takes away near an added run."""
        left = np.ones(len(rows))
        if len(self.added.rows):
            nearness = self._nearness(rows)
            explained = np.sum(nearness @ self._inverse * nearness, axis=1)
            left = np.sqrt(np.clip(1 - explained + _SMOOTHING, _SMOOTHING, 1))
        return {name: left * self.chosen[name].spread.margins(rows, own, coverage) for name, own in values.items()}

    def scale(self, name: str) -> float:
        """How much a quantity varies among the runs, by which those of different units are compared."""
        values = self.known.values[name]
        return float(values.std() or np.abs(values).max() or 1)

    def _choose(self) -> dict[str, Response]:
        # A regression that is all but exact is not trained again.
        chosen = {name: each for name, each in self.chosen.items() if each.error <= _EXACT}
        on_one_mesh = self.surrogate.test.meshes is None
        for name, measure in self.measures.items():
            if on_one_mesh and name not in chosen:
                chosen[name] = Response(self.surrogate, measure.quantity, Source.SURROGATE)
        names = [name for name in self.measures if name not in chosen or self._may_be_bettered(chosen[name])]
        if not names or (on_one_mesh and len(self.known.rows) <= FEWEST_SAMPLES):
            return chosen
        model = self._regression(names, _SECONDS_AS_RIVAL if on_one_mesh else _SECONDS_ALONE)
        for output in model.test.output_parts:
            direct = Response(model, whole(output, "value").quantity, Source.REGRESSION)
            if output.name not in chosen or direct.likely_error < chosen[output.name].likely_error:
                chosen[output.name] = direct
        return chosen

    def _may_be_bettered(self, response: Response) -> bool:
        """An output that is one number is a regression of its own already, unless more runs can now judge it."""
        output = _output_of(response.model, response.quantity)
        is_one_number = output.space is None and output.dim * output.steps == 1
        return response.error > _EXACT and (not is_one_number or len(self.known.rows) > len(response.residuals))

    def _regression(self, names: Sequence[str], seconds: float) -> Surrogate:
        if len(self.known.rows) <= FEWEST_SAMPLES:
            raise ValueError(
                f"Where shapes vary, a study learns its quantities from the runs, and the surrogate keeps only "
                f"{len(self.known.rows)}. Train it again, or give the folder that `solve` wrote with runs=."
            )
        outputs = {name: self.known.values[name] for name in names}
        parameter_names = self.surrogate.test.parameter_names
        data = Dataset(self.known.rows, outputs, None, dict.fromkeys(names), parameter_names=parameter_names)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # training has told of these runs already
            return train(data, seconds, self.seed, verbose=0, keep_all=True, _machine=self.machine, _networks=False)

    def _uncorrected(self, rows: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Each model predicts once for all its quantities, a few rows at a time."""
        values = {name: np.empty(len(rows)) for name in names}
        for model in {self.chosen[name].model: None for name in names}:
            own = {name: self.chosen[name].quantity for name in names if self.chosen[name].model is model}
            size = rows_at_once(model)
            for start in range(0, len(rows), size):
                predictions = by_name(model.predict(rows[start : start + size], warn=False))
                for name, quantity in own.items():
                    predicted = predictions[None] if None in predictions else predictions[quantity.output]
                    values[name][start : start + size] = quantity.of(predicted, _output_of(model, quantity).space)
        return values

    @cached_property
    def _corrections(self) -> dict[str, np.ndarray]:
        """For each quantity, the weights that interpolate what its model still misses at the added runs."""
        values = self._uncorrected(self.added.rows, list(self.measures))
        return {name: self._inverse @ (self.added.values[name] - own) for name, own in values.items()}

    @cached_property
    def _inverse(self) -> np.ndarray:
        """That of the added runs' correlations."""
        rows = self.added.rows
        return np.linalg.inv(self._nearness(rows) + _SMOOTHING * np.eye(len(rows)))

    def _nearness(self, rows: np.ndarray) -> np.ndarray:
        """The correlation of each row with each added run."""
        widths = np.ptp(self.known.rows, axis=0)
        lengths = _REACH * np.where(widths > 0, widths, 1)
        return correlation("matern 3/2", cdist(rows / lengths, self.added.rows / lengths, "sqeuclidean"))


def rows_at_once(model: Surrogate) -> int:
    steps = 1 if model.times is None else len(model.times)
    values = sum(output.dim * (1 if output.times is None else steps) for output in model.test.output_parts)
    return min(max(1, _VALUES_AT_ONCE // values), _MOST_ROWS_AT_ONCE)


def _output_of(model: Surrogate, quantity: Quantity) -> Output:
    return next(output for output in model.test.output_parts if output.name == quantity.output)
