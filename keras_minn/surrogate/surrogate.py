"""A trained model that predicts on arrays, by the compiled kernels where they can run it and otherwise by Keras."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from fem.checks import real_array
from fem.dataset import Dataset
from fem.mesh import Mesh
from fem.shapes import check_own_mesh
from fem.times import interpolation, slack
from keras_minn.checkpoint import fingerprint
from keras_minn.native.predictor import Predictor

if TYPE_CHECKING:
    import keras

_BATCH_VALUES = 1_000_000  # of the inputs or outputs of one call to Keras, whose activations are many times that
Steps = tuple[np.ndarray | None, float | None]  # a model's times, and the last that it was trained on
_TWINS: WeakKeyDictionary[Any, tuple[Predictor, str]] = WeakKeyDictionary()


class Surrogate:
    """A trained surrogate, as `load` gives it.

    >>> surrogate = minn.load(folder)
    >>> inputs = fem.Dataset.load(folder / "test.npz").inputs
    >>> surrogate.predict(inputs[:2]).shape == (2, surrogate.to_keras().output_shape[1])
    True

    Calling it is the same as `predict`. Several threads may do so at once.

    Attributes:
        times: of the steps that it gives unless others are asked for; None for a steady surrogate.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], Any],
        width: int,
        build: Callable[[], keras.Model],
        inspect: Callable[[np.ndarray], None] | None = None,
        steps: Steps = (None, None),
        known: Callable[[], Dataset] | None = None,
    ) -> None:
        self._known = known
        self.times, self._span = steps
        self._function, self._width, self._build, self._inspect = function, width, build, inspect

    def predict(self, inputs: ArrayLike, *, times: Any = None, mesh: Any = None) -> Any:
        """The outputs for `inputs` of shape `(samples, width)`, or `(width,)` for one sample.

        They are `(samples, dim)`; `(runs, steps, dim)` in time; and a dict of those for named outputs. `times` asks
        for other steps, which are interpolated. A time beyond those of training gets a warning, and one beyond the
        horizon an error.

        Where shapes vary, `mesh` is the `fem.Mesh` or the mesh file to predict on, and `inputs` is None if the shape is
        the only input. A list of meshes takes a row of inputs for each, and gives a row for each.

        It uses all cores, and works in chunks of bounded memory. It refuses inputs or predictions that are not
        finite, and warns of values far outside the range of the training data.
        """
        self._check_mesh(mesh)
        rows, matrix = checked_inputs(inputs, self._width), self._interpolation(times)
        outputs = by_name(self._function(rows))
        for name, values in outputs.items():
            if (sample := _first_not_finite(values)) is not None:
                raise ValueError(
                    f"The prediction for sample {sample} is not finite; check that the inputs are in the units of the "
                    "training data."
                )
            outputs[name] = values if matrix is None or values.ndim < 3 else matrix @ values
        if self._inspect:
            self._inspect(rows)
        return outputs.get(None, outputs)

    def _interpolation(self, times: Any) -> np.ndarray | None:
        """From the model's steps to those at `times`."""
        if self.times is None or self._span is None:
            if times is not None:
                raise ValueError("This surrogate was trained on steady fields, so it takes no `times`. Leave them out.")
            return None
        wanted = self.times if times is None else np.atleast_1d(real_array(times, "The times")).astype(np.float64)
        if wanted.ndim != 1 or not len(wanted) or not np.isfinite(wanted).all():
            raise ValueError(f"Expected one or more finite times, of shape (steps,); received {np.array(times)!r}.")
        (first, last), margin = self.times[[0, -1]], slack(self.times)
        if (outside := wanted[(wanted < first - margin) | (wanted > last + margin)]).size:
            time = outside.max()
            remedy = f"Train it with horizon={time:g} (--horizon)" if time > last else "Leave that time out"
            raise ValueError(f"This surrogate answers from time {first:g} to {last:g}, and not at {time:g}. {remedy}.")
        if wanted.max() > self._span + margin:
            warnings.warn(
                f"The times up to {wanted.max():g} lie beyond the trained span, which ends at {self._span:g}. "
                "No test error or bound covers them.",
                stacklevel=3,
            )
        return None if times is None else interpolation(self.times, wanted).astype(np.float32)

    __call__ = predict

    def to_keras(self, mesh: Any = None) -> keras.Model:
        """A new Keras model that computes the same, for that `mesh` where shapes vary. It imports TensorFlow."""
        self._check_mesh(mesh)
        return self._build()

    def _check_mesh(self, mesh: Any) -> None:
        if mesh is None:
            return
        if self._known is None:
            raise ValueError("This surrogate was trained on one mesh, and predicts only on that. Leave `mesh` out.")
        check_own_mesh(self._known(), Mesh.read(mesh) if isinstance(mesh, str | os.PathLike) else mesh)


def checked_inputs(inputs: Any, width: int) -> np.ndarray:
    rows = np.atleast_2d(real_array(inputs, "The inputs"))
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        raise ValueError(f"Expected the model's inputs, of shape (samples, {width}); received {np.shape(inputs)}.")
    if (sample := _first_not_finite(rows)) is not None:
        raise ValueError(f"Sample {sample} of the inputs holds NaN or infinity. Remove or recompute it.")
    return rows


def _first_not_finite(rows: np.ndarray) -> int | None:
    if np.isfinite(
        np.einsum("ij->", rows.reshape(len(rows), -1))
    ):  # one quick pass; a sum of finite values may still overflow
        return None
    return next((k for k, row in enumerate(rows) if not np.isfinite(row).all()), None)


def pair(model: keras.Model, predictor: Predictor) -> keras.Model:
    """Note that `predictor` computes the same as `model`, for as long as that keeps its weights."""
    _TWINS[model] = predictor, fingerprint(*model.get_weights())
    return model


def twin_of(model: Any) -> Predictor | None:
    predictor, weights = _TWINS.get(model, (None, "")) if hasattr(model, "get_weights") else (None, "")
    return predictor if predictor and weights == fingerprint(*model.get_weights()) else None


def steps_of(model: Any) -> Steps:
    """Of a `Surrogate`, a `Predictor`, or a Keras model that came from `fit_surrogate`."""
    if isinstance(model, Surrogate):
        return model.times, model._span
    ends = model.results if isinstance(model, Predictor) else getattr(model, "layers", ())
    timed = (end for end in ends if type(end).__name__ == "Result" and end.times is not None)
    return next(((end.times, end.span) for end in timed), (None, None))


def by_name(outputs: Any) -> dict[str | None, np.ndarray]:
    """A model's outputs as a dict, in which a lone one has no name."""
    return outputs if isinstance(outputs, dict) else {None: outputs}


def predict(model: keras.Model | Surrogate, inputs: np.ndarray) -> Any:
    """The model's outputs, computed in batches. Unlike ``model.predict`` this traces no graph.

    A model from `fit_surrogate` runs in the compiled kernels, unless its weights have changed since.
    """
    if isinstance(model, Surrogate):
        return model.predict(inputs)
    if (twin := twin_of(model)) and np.shape(inputs)[1:] == twin.widths[:1]:
        return twin(inputs)
    outputs = getattr(model, "outputs", ())  # a subclassed model has none
    size = max(1, _BATCH_VALUES // max([inputs.shape[-1], *(math.prod(output.shape[1:]) for output in outputs)]))
    batches = [by_name(model(inputs[start : start + size], training=False)) for start in range(0, len(inputs), size)]
    named = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    return named.get(None, named)
