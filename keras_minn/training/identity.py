"""What a checkpoint must share with the call that resumes it."""

from typing import Any

import keras

from keras_minn.checkpoint import fingerprint
from keras_minn.training.losses import Losses, Target


def identity(model: keras.Model, losses: Losses, x: Any, y: list[Target]) -> dict[str, Any]:
    """Describe the run. The trainable weights count by shape only, so a model may be built again without a seed."""
    return {
        "weight shapes": [[*weight.shape, weight.dtype] for weight in model.trainable_variables],
        "frozen weights": fingerprint(*(weight.numpy() for weight in model.non_trainable_weights)),
        "loss": [getattr(term, "__name__", type(term).__name__) for term in losses.terms],
        "training data": fingerprint(*keras.tree.flatten((x, y))),
    }
