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
_LONGEST_NAME = 80  # characters, as the file chooses the name and an error shows it


def foreign(config: Any) -> Iterator[str]:
    """The names of the things in a model's config that a surrogate may not hold."""
    if isinstance(config, dict):
        if "class_name" in config and not _is_plain(config):
            name = config.get("config") if config["class_name"] == "function" else config["class_name"]
            yield str(name)[:_LONGEST_NAME]
        config = list(config.values())
    if isinstance(config, list):
        for part in config:
            yield from foreign(part)


def _is_plain(entry: dict[str, Any]) -> bool:
    module = entry.get("module")
    name = entry["class_name"]
    registered = entry.get("registered_name")
    if name == "function":
        return module in ("builtins", "keras.activations") and _is_activation(str(entry.get("config")))
    if str(registered).startswith(f"{PACKAGE}>"):
        is_ours = registered == f"{PACKAGE}>{name}" and registered in keras.saving.get_custom_objects()
        return module is not None and is_ours
    if registered not in (None, name):  # Keras looks this name up first
        return False
    if module == "keras.layers":
        return _is_plain_layer(name)
    if (module, name) in _MODELS or (module, name) == ("keras", "DTypePolicy"):
        return True
    return name in _VALUES or module in _SETTINGS | _COMPILED | _OPERATIONS


def _is_activation(name: str) -> bool:
    function = getattr(keras.activations, name, None)
    return getattr(function, "__module__", None) == keras.activations.relu.__module__


def _is_plain_layer(name: str) -> bool:
    source = getattr(getattr(keras.layers, name, None), "__module__", "")
    return name != "Lambda" and source.removeprefix("keras.src.layers.").startswith(_LAYERS)
