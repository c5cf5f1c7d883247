"""Accept a model file only if it names nothing but our classes and Keras's plain ones.

Keras's safe mode refuses what is known to run code. Each of its releases has had to refuse more: layers that load a
foreign graph, or that read a file. So we list what a surrogate may hold instead.
"""

from collections.abc import Iterator
from typing import Any

import keras

from keras_minn._registration import PACKAGE

_VALUES = {f"__{kind}__" for kind in ("keras_tensor", "tensor", "numpy", "tuple", "slice", "ellipsis", "bytes")}
_MODELS = {("keras", "Sequential"), ("keras.src.models.functional", "Functional")}
_SETTINGS = {"keras.constraints", "keras.initializers", "keras.regularizers"}
_COMPILED = {"keras.losses", "keras.metrics", "keras.optimizers", "keras.optimizers.schedules"}  # of a nested model
_OPERATIONS = {f"keras.src.ops.{name}" for name in ("numpy", "nn", "math")} | {"keras.src.activations.activations"}
_FAMILIES = "activations attention convolutional core merging normalization pooling regularization reshaping rnn"
_LAYERS = (*_FAMILIES.split(), "preprocessing.normalization", "preprocessing.rescaling")


def foreign(config: Any) -> Iterator[str]:
    """The names of the other things in a model's config."""
    if isinstance(config, dict):
        if "class_name" in config and not _plain(config):
            yield str(config.get("config") if config["class_name"] == "function" else config["class_name"])[:80]
        config = list(config.values())
    if isinstance(config, list):
        for part in config:
            yield from foreign(part)


def _plain(entry: dict[str, Any]) -> bool:
    module, name, registered = entry.get("module"), entry["class_name"], entry.get("registered_name")
    if name == "function":
        function = getattr(keras.activations, str(entry.get("config")), None)
        defined = getattr(function, "__module__", None)
        return module in ("builtins", "keras.activations") and defined == keras.activations.relu.__module__
    if str(registered).startswith(f"{PACKAGE}>"):
        return module is not None and registered == f"{PACKAGE}>{name}" in keras.saving.get_custom_objects()
    if registered not in (None, name):  # Keras looks this name up first
        return False
    if module == "keras.layers":
        source = getattr(getattr(keras.layers, name, None), "__module__", "")
        return name != "Lambda" and source.removeprefix("keras.src.layers.").startswith(_LAYERS)
    policy = module == "keras" and name == "DTypePolicy"
    return name in _VALUES or policy or (module, name) in _MODELS or module in _SETTINGS | _COMPILED | _OPERATIONS
