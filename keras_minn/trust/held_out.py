"""What held-out samples say about the errors of new predictions: a bound on each, and a band at each value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from fem import Dataset, Mesh
from fem.dataset import is_named, on_mesh
from fem.output import Output
from fem.shapes import stacked

from ..engines import Compared, compared, engine_of
from ..engines.conversion import AnyModel
from ..engines.engine import Outputs, Predictions, for_user
from ..engines.request import Meshes, checked_mesh, is_list, one_for_each
from ..search.repeats import run_ids
from .band import Band
from .bound import Calibration, batch_shape, conformal_rank, holds_samples
from .margin import Margin
from .quantity import Interval, Outcomes, Quantity, outcomes_of
from .unreadable import Unreadable, needed

# For each output, the doubt of each sample. It is infinite where no bound is claimed.
Doubts = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class _Asked:
    """Predictions of one output on one mesh.

    Attributes:
        number: of the output.
        output: the same on that mesh.
        doubts: that of each prediction, if the inputs are known.
    """

    number: int
    output: Output
    values: np.ndarray
    doubts: np.ndarray | None

    def check_count(self, count: int) -> None:
        if self.doubts is not None and len(self.doubts) != count:
            raise ValueError(f"Expected a prediction for each of the {len(self.doubts)} inputs; received {count}.")


Measure = Callable[[_Asked], np.ndarray]


class HeldOut:
    """Samples that a model has not seen, with a calibration and a band for each of their outputs.

    Args:
        times: of the model's steps, or None if it is steady.
        compare: gives each output of the samples with its predictions. It is called only for a quantity, and to make
            `calibrations` or `bands` that are not given, as in the folders of earlier releases.
        doubts: those of the samples. Earlier releases stored none, and their bounds depend on the predictions alone.
    """

    def __init__(
        self,
        samples: Dataset | Unreadable,
        times: np.ndarray | None,
        compare: Callable[[], Sequence[Compared]],
        calibrations: Sequence[Calibration] = (),
        bands: Sequence[Band] | Unreadable = (),
        doubts: Doubts = (),
    ) -> None:
        self._samples = samples
        self._times = times
        self._compare = compare
        self._given_calibrations = calibrations
        self._given_bands = bands
        self._doubts = doubts

    @property
    def samples(self) -> Dataset:
        return needed(self._samples)

    @property
    def is_readable(self) -> bool:
        """Whether the samples are at hand."""
        return not isinstance(self._samples, Unreadable)

    @cached_property
    def pairs(self) -> Sequence[Compared]:
        """Each output of the samples, with its predictions by a model that had not seen them."""
        return self._compare()

    @cached_property
    def calibrations(self) -> Sequence[Calibration]:
        return self._given_calibrations or calibrations_of(self.pairs, self._times)

    @cached_property
    def bands(self) -> Sequence[Band]:
        return needed(self._given_bands) or bands_of(self.pairs, self.samples, self._doubts)

    @cached_property
    def margins(self) -> Sequence[Margin]:
        """For each output, that of the L2 error."""
        return [Margin.of(each.errors, each.sizes, self.doubts_of(k)) for k, each in enumerate(self.calibrations)]

    def doubts_of(self, number: int) -> np.ndarray:
        """The samples' doubts for the output with this `number`."""
        return self._doubts[number] if self._doubts else np.ones(len(self.samples))

    def in_place_of(self, pairs: Sequence[Compared], data: Dataset) -> list[Compared]:
        """These predictions of `data`, with the held-out ones for those of its runs that are among the samples."""
        row_of = {run: row for row, run in enumerate(run_ids(self.samples.samples).tolist())}
        shared = [(k, row_of[run]) for k, run in enumerate(run_ids(data.samples).tolist()) if run in row_of]
        if not shared:
            return list(pairs)
        names = [output.name for output in self.samples.output_parts]
        replaced = []
        for truth, predictions in pairs:
            kept = self.pairs[names.index(truth.name) if is_named(data) else 0].predictions
            rows = [row.copy() for row in predictions]
            for k, own in shared:
                length = min(len(rows[k]), len(kept[own]))  # runs may have been compared on other steps
                rows[k][:length] = kept[own][:length]
            replaced.append(Compared(truth, stacked(rows)))
        return replaced

    def outcomes(self, quantity: Quantity) -> Outcomes:
        """The true and the predicted quantity of each sample."""
        pair = self.pairs[self.number_of(quantity)]
        in_time = pair.truth.times is not None and self._times is not None
        return outcomes_of(quantity, pair, len(self._times) if in_time else None)  # type: ignore[arg-type]

    def bound(self, predictions: Predictions, coverage: float, mesh: Meshes, doubts: Doubts = ()) -> Predictions:
        """A bound on the L2 norm of each prediction's error."""
        conformal_rank(len(self.samples), coverage)
        return for_user(self._measured(partial(self._bound_of, coverage), self._by_name(predictions), mesh, doubts))

    def band(
        self, predictions: Predictions, coverage: float, mesh: Meshes, times: ArrayLike | None, doubts: Doubts = ()
    ) -> Predictions:
        """For each predicted value, how far from it the truth lies at most."""
        conformal_rank(len(self.samples), coverage)
        if times is None:
            steps = self._times
        elif self.samples.times is None:
            raise ValueError("This surrogate was trained on steady fields, so it takes no `times`. Leave them out.")
        else:
            steps = np.atleast_1d(np.asarray(times, np.float64))
        measure = partial(self._band_of, coverage, steps)
        return for_user(self._measured(measure, self._by_name(predictions), mesh, doubts))

    def interval(
        self, quantity: Quantity, predictions: Predictions, coverage: float, mesh: Meshes, doubts: Doubts
    ) -> Interval:
        """The quantity of each prediction, and between which values the true one lies."""
        conformal_rank(len(self.samples), coverage)
        number = self.number_of(quantity)
        name = self._names[number]
        given = self._by_name(predictions)
        if name not in given:
            raise ValueError(f"Expected the model's predictions of {name!r}; received those of {list(given)}.")
        values = self._measured(partial(self._quantity_of, quantity), {name: given[name]}, mesh, doubts)[name].ravel()
        margin = self.outcomes(quantity).margin(self.doubts_of(number))
        widths = margin.at(np.abs(values), doubts[number], coverage)
        return Interval(values, values - widths, values + widths)

    def _bound_of(self, coverage: float, asked: _Asked) -> np.ndarray:
        calibration = self.calibrations[asked.number]
        if asked.doubts is None:
            return calibration.bound(asked.output, asked.values, coverage)
        sizes = calibration.sizes_of(asked.output, asked.values)
        asked.check_count(sizes.size)
        if self._doubts:
            bounds = self.margins[asked.number].at(sizes.ravel(), asked.doubts, coverage)
        elif _is_one_number(asked.output):
            bounds = self._band_of(coverage, None, asked)
        else:
            bounds = np.where(asked.doubts < np.inf, calibration.at_sizes(sizes.ravel(), coverage), np.inf)
        return bounds.reshape(sizes.shape)

    def _band_of(self, coverage: float, times: np.ndarray | None, asked: _Asked) -> np.ndarray:
        if self._doubts and asked.doubts is not None and _is_one_number(asked.output):
            return self._bound_of(coverage, asked).reshape(asked.values.shape)
        band = self.bands[asked.number]
        if asked.output.times is None:
            times = None
        elif times is None:  # a user's own model does not tell its times
            times = band.times
        _samples_of(asked, times, " Pass the `times` that they are for.")
        return band.around(asked.output.space, asked.values, coverage, times, asked.doubts)

    def _quantity_of(self, quantity: Quantity, asked: _Asked) -> np.ndarray:
        times = None if asked.output.times is None else self._times
        return quantity.of(_samples_of(asked, times, " They must be at the model's own times."), asked.output.space)

    def _measured(self, measure: Measure, given: Outputs, mesh: Meshes, doubts: Doubts) -> Outputs:
        if self.samples.meshes is None:
            return self._on_one_mesh(measure, given, None, doubts)
        if not is_list(mesh):
            return self._on_one_mesh(measure, given, checked_mesh(mesh), doubts)

        meshes = [checked_mesh(each) for each in mesh]  # type: ignore[union-attr]
        rows = {name: one_for_each(values, len(meshes), "predictions") for name, values in given.items()}
        found = []
        for number, own in enumerate(meshes):
            sample = {name: values[number] for name, values in rows.items()}
            found.append(self._on_one_mesh(measure, sample, own, [each[[number]] for each in doubts]))
        return {name: _joined([each[name] for each in found]) for name in given}

    def _on_one_mesh(self, measure: Measure, predictions: Outputs, mesh: Mesh | None, doubts: Doubts) -> Outputs:
        known = self.samples if mesh is None else on_mesh(self.samples, mesh)
        names = self._names
        found = {}
        for name, values in predictions.items():
            number = names.index(name)
            own_doubts = doubts[number] if doubts else None
            found[name] = measure(_Asked(number, known.output_parts[number], np.asarray(values), own_doubts))
        return found

    def number_of(self, quantity: Quantity) -> int:
        """That of the output which the quantity follows from."""
        names = [output.name for output in self.samples.output_parts]
        if quantity.output is None and len(names) == 1:
            return 0
        if quantity.output not in names:
            raise ValueError(f"A quantity must name one of the outputs {names}; it names {quantity.output!r}.")
        return names.index(quantity.output)

    def _by_name(self, predictions: Predictions) -> Outputs:
        names = self._names
        if not is_named(self.samples):
            return {None: predictions}
        if isinstance(predictions, Mapping) and set(predictions) <= set(names):
            return dict(predictions)
        received = list(predictions) if isinstance(predictions, Mapping) else type(predictions).__name__
        raise ValueError(f"Expected the model's predictions, a dict with the names {names}; received {received}.")

    @property
    def _names(self) -> list[str | None]:
        """What a model calls each output."""
        if is_named(self.samples):
            return [output.name for output in self.samples.output_parts]
        return [None]


@runtime_checkable
class _Tested(Protocol):
    """A surrogate, which may have learnt the samples that it was tested on."""

    @property
    def _tested_on(self) -> HeldOut | None: ...


class ErrorBound:
    """A calibrated bound on the L2 norm of a prediction's error.

    >>> surrogate, held_out = minn.load(folder), fem.Dataset.load(folder / "test.npz")
    >>> bound = minn.ErrorBound(surrogate, held_out)
    >>> bound(surrogate.predict(held_out.inputs[:3]), coverage=0.9).shape
    (3,)

    Args:
        model: a trained Keras model, or a `Surrogate`.
        held_out: samples that neither trained the model nor chose it, its settings or its last epoch. A `Surrogate`'s
            own test samples count as such: if it has learnt them since, their held-out predictions are used.

    `bound(predictions, coverage=0.9)` gives a number for each prediction, in the unit of `space.norm`. For a new
    sample from the same source as `held_out`, the true error is within it with probability at least `coverage`.
    A run gets one bound, with its steps summed inside the norm. Named outputs each get their own, in a dict.
    Where shapes vary, pass the predictions' `mesh` too: a `fem.Mesh`, a mesh file, or a list with one for each.
    """

    def __init__(self, model: AnyModel, held_out: Dataset) -> None:
        if not isinstance(held_out, Dataset):
            raise TypeError(f"`held_out` must be a fem.Dataset; received {type(held_out).__name__}.")
        engine = engine_of(model)
        pairs = compared(engine, held_out)
        if isinstance(model, _Tested) and (own := model._tested_on) is not None:
            pairs = own.in_place_of(pairs, held_out)
        self._held_out = HeldOut(held_out, engine.times, list, calibrations_of(pairs, engine.times))

    def __call__(self, predictions: Predictions, coverage: float = 0.9, mesh: Meshes = None) -> Predictions:
        """The bound for each row of `predictions`. It takes `coverage / (1 - coverage)` held-out samples or more."""
        return self._held_out.bound(predictions, coverage, mesh)


def calibrations_of(pairs: Sequence[Compared], times: np.ndarray | None) -> list[Calibration]:
    """A calibration for each output. `times` are those of the model."""
    return [Calibration.of(truth, predictions, times) for truth, predictions in pairs]


def bands_of(pairs: Sequence[Compared], samples: Dataset, doubts: Doubts = ()) -> list[Band]:
    """A band for each output of `samples`."""
    if not doubts:
        return [Band.of(truth, predictions, samples.same_cells) for truth, predictions in pairs]
    bands = []
    for (truth, predictions), own in zip(pairs, doubts, strict=True):
        norms = Calibration.of(truth, predictions)
        expected = Margin.of(norms.errors, norms.sizes, own).scales(norms.sizes, own)
        bands.append(Band.of(truth, predictions, samples.same_cells, own, expected))
    return bands


def _is_one_number(output: Output) -> bool:
    """Then its bound and its band are one interval."""
    return output.space is None and output.times is None and output.dim == 1


def _samples_of(asked: _Asked, times: np.ndarray | None, remedy_in_time: str) -> np.ndarray:
    """The predictions with a row for each sample, if they are for these `times`."""
    dim = asked.output.dim
    shape = (dim,) if times is None else (len(times), dim)
    if not holds_samples(asked.values, shape):
        remedy = "" if times is None else remedy_in_time
        raise ValueError(
            f"Expected the model's predictions, of shape {batch_shape(shape)}; received {asked.values.shape}.{remedy}"
        )
    samples = asked.values.reshape(-1, *shape)
    asked.check_count(len(samples))
    return samples


def _joined(samples: Sequence[np.ndarray]) -> np.ndarray:
    """One array from each sample's bound, which is a number, or from its band, whose length may be its own."""
    return np.array(samples) if samples[0].ndim == 0 else stacked(samples)
