"""What held-out samples say about the errors of new predictions: a bound on each, and a band at each value."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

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
from .band import Band
from .bound import Calibration, batch_shape, conformal_rank, holds_samples

# From an output's number, that output on the predictions' mesh, and its predictions, to their bounds or their band.
Measure = Callable[[int, Output, ArrayLike], np.ndarray]


class HeldOut:
    """Samples that a model has not seen, with a calibration and a band for each of their outputs.

    Args:
        times: of the model's steps, or None if it is steady.
        compare: gives each output of the samples with its predictions. It is called only to make `calibrations` or
            `bands` that are not given, as in the folders of earlier releases.
    """

    def __init__(
        self,
        samples: Dataset,
        times: np.ndarray | None,
        compare: Callable[[], Sequence[Compared]],
        calibrations: Sequence[Calibration] = (),
        bands: Sequence[Band] = (),
    ) -> None:
        self.samples = samples
        self._times = times
        self._compare = compare
        self._given_calibrations = calibrations
        self._given_bands = bands

    @cached_property
    def calibrations(self) -> Sequence[Calibration]:
        return self._given_calibrations or calibrations_of(self._compare(), self._times)

    @cached_property
    def bands(self) -> Sequence[Band]:
        return self._given_bands or bands_of(self._compare(), self.samples)

    def bound(self, predictions: Predictions, coverage: float, mesh: Meshes) -> Predictions:
        """A bound on the L2 norm of each prediction's error."""
        conformal_rank(len(self.samples), coverage)
        return self._measured(partial(self._bound_of, coverage), predictions, mesh)

    def band(self, predictions: Predictions, coverage: float, mesh: Meshes, times: ArrayLike | None) -> Predictions:
        """For each predicted value, how far from it the truth lies at most."""
        conformal_rank(len(self.samples), coverage)
        if times is None:
            steps = self._times
        elif self.samples.times is None:
            raise ValueError("This surrogate was trained on steady fields, so it takes no `times`. Leave them out.")
        else:
            steps = np.atleast_1d(np.asarray(times, np.float64))
        return self._measured(partial(self._band_of, coverage, steps), predictions, mesh)

    def _bound_of(self, coverage: float, number: int, output: Output, predictions: ArrayLike) -> np.ndarray:
        return self.calibrations[number].bound(output, predictions, coverage)

    def _band_of(
        self, coverage: float, times: np.ndarray | None, number: int, output: Output, predictions: ArrayLike
    ) -> np.ndarray:
        band = self.bands[number]
        values = np.asarray(predictions)
        if output.times is None:
            times = None
        elif times is None:  # a user's own model does not tell its times
            times = band.times
        shape = (output.dim,) if times is None else (len(times), output.dim)
        if not holds_samples(values, shape):
            remedy = "" if times is None else " Pass the `times` that they are for."
            raise ValueError(
                f"Expected the model's predictions, of shape {batch_shape(shape)}; received {values.shape}.{remedy}"
            )
        return band.around(output.space, values, coverage, times)

    def _measured(self, measure: Measure, predictions: Predictions, mesh: Meshes) -> Predictions:
        """An array, or for named outputs a dict of those that `predictions` holds."""
        given = self._by_name(predictions)
        if self.samples.meshes is None:
            return for_user(self._on_one_mesh(measure, given, None))
        if not is_list(mesh):
            return for_user(self._on_one_mesh(measure, given, checked_mesh(mesh)))

        meshes = [checked_mesh(each) for each in mesh]  # type: ignore[union-attr]
        rows = {name: one_for_each(values, len(meshes), "predictions") for name, values in given.items()}
        found = []
        for number, own in enumerate(meshes):
            sample = {name: values[number] for name, values in rows.items()}
            found.append(self._on_one_mesh(measure, sample, own))
        return for_user({name: _joined([each[name] for each in found]) for name in given})

    def _on_one_mesh(self, measure: Measure, predictions: Outputs, mesh: Mesh | None) -> Outputs:
        known = self.samples if mesh is None else on_mesh(self.samples, mesh)
        names = self._names
        found = {}
        for name, values in predictions.items():
            number = names.index(name)
            found[name] = measure(number, known.output_parts[number], values)
        return found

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


class ErrorBound:
    """A calibrated bound on the L2 norm of a prediction's error.

    >>> surrogate, held_out = minn.load(folder), fem.Dataset.load(folder / "test.npz")
    >>> bound = minn.ErrorBound(surrogate, held_out)
    >>> bound(surrogate.predict(held_out.inputs[:3]), coverage=0.9).shape
    (3,)

    Args:
        model: a trained Keras model, or a `Surrogate`.
        held_out: samples that neither trained the model nor chose it, its settings or its last epoch.

    `bound(predictions, coverage=0.9)` gives a number for each prediction, in the unit of `space.norm`. For a new
    sample from the same source as `held_out`, the true error is within it with probability at least `coverage`.
    A run gets one bound, with its steps summed inside the norm. Named outputs each get their own, in a dict.
    Where shapes vary, pass the predictions' `mesh` too: a `fem.Mesh`, a mesh file, or a list with one for each.
    """

    def __init__(self, model: AnyModel, held_out: Dataset) -> None:
        if not isinstance(held_out, Dataset):
            raise TypeError(f"`held_out` must be a fem.Dataset; received {type(held_out).__name__}.")
        engine = engine_of(model)
        compare = partial(compared, engine, held_out)
        self._held_out = HeldOut(held_out, engine.times, compare, calibrations_of(compare(), engine.times))

    def __call__(self, predictions: Predictions, coverage: float = 0.9, mesh: Meshes = None) -> Predictions:
        """The bound for each row of `predictions`. It takes `coverage / (1 - coverage)` held-out samples or more."""
        return self._held_out.bound(predictions, coverage, mesh)


def calibrations_of(pairs: Sequence[Compared], times: np.ndarray | None) -> list[Calibration]:
    """A calibration for each output. `times` are those of the model."""
    return [Calibration.of(truth, predictions, times) for truth, predictions in pairs]


def bands_of(pairs: Sequence[Compared], samples: Dataset) -> list[Band]:
    """A band for each output of `samples`."""
    return [Band.of(truth, predictions, samples.same_cells) for truth, predictions in pairs]


def _joined(samples: Sequence[np.ndarray]) -> np.ndarray:
    """One array from each sample's bound, which is a number, or from its band, whose length may be its own."""
    return np.array(samples) if samples[0].ndim == 0 else stacked(samples)
