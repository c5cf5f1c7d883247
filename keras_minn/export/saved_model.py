"""Export to TensorFlow's SavedModel."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engines import steps_of
from .fields import write_fields

if TYPE_CHECKING:
    import keras

    from fem import Dataset

_LARGEST_CONSTANT = 256  # values; more go in variables, as a graph is copied on loading and holds at most 2 GB
_FEWEST_ZEROS = 20_000  # for a constant to be packed; fewer take less room than the code that puts them back
_LEAST_SHARE_OF_ZEROS = 0.25  # likewise; fewer save too little to be worth the work at loading


def export_saved_model(model: keras.Model, path: str | Path, dataset: Dataset | None = None) -> None:
    """Write a SavedModel whose ``serve`` and default signature take ``inputs`` of any batch size.

    A surrogate with named outputs gives a dict. With a `dataset` of the model's kind, the mesh and the names of
    the fields go in ``assets.extra``.

    The weights are stored as the product needs them, without the zeros of that layout, which loading restores.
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
        root = tf.__internal__.tracking.AutoTrackable()
        readers = _store(frozen.constants, root)

        def serve(*args: tf.Tensor) -> Any:
            outputs = frozen(args, {name: read() for name, read in readers.items()})
            if frozen.names:
                return dict(zip(frozen.names, outputs, strict=True))
            return outputs[0] if len(outputs) == 1 else outputs

        root.serve = tf.function(serve, input_signature=frozen.specs, autograph=False)
        tf.saved_model.save(root, str(path), signatures=dict.fromkeys(("serve", "serving_default"), root.serve))
    if dataset is not None:
        write_fields(dataset, Path(path, "assets.extra"), steps_of(model))


def _store(constants: dict[str, np.ndarray], root: Any) -> dict[str, Callable]:
    """Put each large constant on `root`, and return the function that reads each."""
    import tensorflow as tf

    from .packed import Packed

    readers = {}
    variables = []
    root.packed = []
    for key, value in constants.items():
        if value.dtype.kind == "f" and np.sum(value == 0) > max(_FEWEST_ZEROS, _LEAST_SHARE_OF_ZEROS * value.size):
            packed = Packed(value)
            root.packed.append(packed)
            readers[key] = packed.read
            variables += [packed.values, packed.bits]
        elif value.size > _LARGEST_CONSTANT:
            variables.append(tf.Variable(value, trainable=False, name="weights"))
            readers[key] = variables[-1].read_value
    root.variables = variables
    root.trainable_variables = []
    root.non_trainable_variables = list(variables)
    return readers
