"""Choose between the native kernels and TensorFlow."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_minn.training.chain import Chain, Unsupported
from keras_minn.training.data import mapped
from keras_minn.training.losses import Losses, Target, values_of
from keras_minn.training.objective import Objective
from keras_minn.training.tensorflow_objective import GraphObjective, StreamedObjective


def choose_objective(
    model: keras.Model,
    losses: Losses,
    x: Any,
    y: list[Target],
    native: bool | None = None,
    batch: int | None = None,
) -> Objective:
    """Return the model's loss on this data, by the native kernels where they can run and `native` allows them."""
    stream = batch is None and mapped((x, y))
    try:
        if native is False:
            raise Unsupported("native=False")
        if native is None and tf.config.list_logical_devices("GPU"):
            raise Unsupported("there is a GPU")
        if not y:
            raise Unsupported("the loss is the model's own")
        chain = Chain.of(model, losses.terms[0])
        if not isinstance(x, np.ndarray) or x.ndim != 2 or values_of(y[0]).ndim != 2:
            raise Unsupported("the data has more than one batch axis")
    except Unsupported as reason:
        if native:
            raise ValueError(f"The native kernels cannot train this, because {reason}. Drop native=True.") from None
        kind = StreamedObjective if stream else GraphObjective
        objective: Objective = kind(model, losses, x, y, str(reason), batch)
    else:
        from keras_minn.training.native_objective import NativeObjective

        objective = NativeObjective(chain, x, y[0], batch, stream)
    if stream:
        objective.description += "; the data streams from disk"
    return objective
