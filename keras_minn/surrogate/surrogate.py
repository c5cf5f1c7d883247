"""A trained model that predicts on arrays, by the compiled kernels where they can run it and otherwise by Keras."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from fem.checks import real_array
from keras_minn.checkpoint import fingerprint
from keras_minn.native.predictor import Predictor

if TYPE_CHECKING:
    import keras

_BATCH_VALUES = 1_000_000  # of the inputs or outputs of one call to Keras, whose activations are many times that
_TWINS: WeakKeyDictionary[Any, tuple[Predictor, str]] = WeakKeyDictionary()


class Surrogate:
    """A trained surrogate, as `load` gives it.

    >>> surrogate = minn.load(folder)
    >>> inputs = fem.Dataset.load(folder / "test.npz").inputs
    >>> surrogate.predict(inputs[:2]).shape == (2, surrogate.to_keras().output_shape[1])
    True

    Calling it is the same as `predict`. Several threads may do so at once.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        width: int,
        build: Callable[[], keras.Model],
        inspect: Callable[[np.ndarray], None] | None = None,
    ) -> None:
        self._function, self._width, self._build, self._inspect = function, width, build, inspect

    def predict(self, inputs: ArrayLike, *, times: Any = None, mesh: Any = None) -> np.ndarray:
        """The outputs, `(samples, dim)`, for `inputs` of shape `(samples, width)`, or `(width,)` for one sample.

        It uses all cores, and works in chunks of bounded memory. It refuses inputs or predictions that are not
        finite, and warns of values far outside the range of the training data. `times` and `mesh` must be None
        for a steady surrogate on one mesh.
        """
        if times is not None:
            raise ValueError("This surrogate was trained on steady fields, so it takes no `times`. Leave them out.")
        if mesh is not None:
            raise ValueError("This surrogate was trained on one mesh, and predicts only on that. Leave `mesh` out.")
        rows = checked_inputs(inputs, self._width)
        outputs = self._function(rows)
        if (sample := _first_not_finite(outputs)) is not None:
            raise ValueError(
                f"The prediction for sample {sample} is not finite; check that the inputs are in the units of the "
                "training data."
            )
        if self._inspect:
            self._inspect(rows)
        return outputs

    __call__ = predict

    def to_keras(self, mesh: Any = None) -> keras.Model:
        """A new Keras model that computes the same, to fine-tune or export. It imports TensorFlow."""
        if mesh is not None:
            raise ValueError("This surrogate was trained on one mesh, and belongs to that. Leave `mesh` out.")
        return self._build()


def checked_inputs(inputs: ArrayLike, width: int) -> np.ndarray:
    rows = np.atleast_2d(real_array(inputs, "The inputs"))
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        raise ValueError(f"Expected the model's inputs, of shape (samples, {width}); received {np.shape(inputs)}.")
    if (sample := _first_not_finite(rows)) is not None:
        raise ValueError(f"Sample {sample} of the inputs holds NaN or infinity. Remove or recompute it.")
    return rows


def _first_not_finite(rows: np.ndarray) -> int | None:
    if np.isfinite(np.einsum("ij->", rows)):  # one quick pass; a sum of finite values may still overflow
        return None
    return next((k for k, row in enumerate(rows) if not np.isfinite(row).all()), None)


def pair(model: keras.Model, predictor: Predictor) -> keras.Model:
    """Note that `predictor` computes the same as `model`, for as long as that keeps its weights."""
    _TWINS[model] = predictor, fingerprint(*model.get_weights())
    return model


def twin_of(model: Any) -> Predictor | None:
    predictor, weights = _TWINS.get(model, (None, "")) if hasattr(model, "get_weights") else (None, "")
    return predictor if predictor and weights == fingerprint(*model.get_weights()) else None


def predict(model: keras.Model | Surrogate, inputs: np.ndarray) -> np.ndarray:
    """The model's outputs, computed in batches. Unlike ``model.predict`` this traces no graph.

    A model from `fit_surrogate` runs in the compiled kernels, unless its weights have changed since.
    """
    if isinstance(model, Surrogate):
        return model.predict(inputs)
    if (twin := twin_of(model)) and np.shape(inputs)[1:] == twin.widths[:1]:
        return twin(inputs)
    outputs = getattr(model, "outputs", ())  # a subclassed model has none
    size = max(1, _BATCH_VALUES // max([inputs.shape[-1], *(output.shape[-1] for output in outputs)]))
    batches = (inputs[start : start + size] for start in range(0, len(inputs), size))
    return np.concatenate([model(batch, training=False).numpy() for batch in batches])
