"""Export to TensorFlow's SavedModel."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from .fields import write_fields

if TYPE_CHECKING:
    import keras

    from fem import Dataset

_LARGEST_CONSTANT = 256  # values; more go in variables, as a graph is copied on loading and holds at most 2 GB


def export_saved_model(model: keras.Model, path: str | Path, dataset: Dataset | None = None) -> None:
    """Write a SavedModel whose ``serve`` and default signature take ``inputs`` of any batch size.

    With a `dataset` of the model's kind, the mesh and the names of the fields go in ``assets.extra``.
    """
    import tensorflow as tf

    from .frozen import Frozen, NotFreezable, input_specs

    try:
        frozen = Frozen(model)
    except NotFreezable:
        specs = input_specs(model)
        signature = specs if len(specs) == 1 else [tf.nest.pack_sequence_as(model.input, specs)]
        model.export(str(path), format="tf_saved_model", verbose=False, input_signature=signature)
    else:
        stored = {
            name: tf.Variable(value, trainable=False, name="weights")
            for name, value in frozen.constants.items()
            if value.dtype.kind == "f" and value.size > _LARGEST_CONSTANT
        }

        def serve(*args: tf.Tensor) -> Any:
            outputs = frozen(args, stored)
            return outputs[0] if len(outputs) == 1 else outputs

        root = tf.__internal__.tracking.AutoTrackable()
        root.variables, root.trainable_variables = list(stored.values()), []
        root.non_trainable_variables = list(stored.values())
        root.serve = tf.function(serve, input_signature=frozen.specs, autograph=False)
        tf.saved_model.save(root, str(path), signatures=dict.fromkeys(("serve", "serving_default"), root.serve))
    if dataset is not None:
        write_fields(dataset, Path(path, "assets.extra"))
