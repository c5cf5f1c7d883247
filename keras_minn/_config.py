"""What our Keras configs have in common: a format version, and arrays as compressed text.

A `format` above ours is refused. An array is `{"array", "type", "shape"}`: its bytes, grouped by significance, through
zlib and base64.

`MeshInformed` stores its nodes, support and metric, which are far smaller than its pattern. It finds the pattern again
on loading, and checks it against a checksum. Under a geodesic metric, and in a model from `train`, the pattern itself
is stored too. `MeshConv` and `MeshUNet` store each node's neighbours and the offsets to them, and the POD layers
their modes.
"""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from keras_minn._registration import PACKAGE, require_tensorflow

require_tensorflow()  # every class of ours that Keras can hold imports this module

FORMAT = 3  # the newest. A config keeps the oldest that can hold it, so that older releases read it too.
_MOST_COMPRESSED = 50_000_000  # bytes

serializable = keras.saving.register_keras_serializable(package=PACKAGE)


def encode(values: Mapping[str, Any], version: int = 1) -> dict[str, Any]:
    """Return `values` with its arrays, at any depth, as JSON, and with the format version."""
    return {"format": version, **_encode(values)}


def decode(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values that `encode` was given, or refuse a format that is too new."""
    values = _decode(config)
    version = values.pop("format", FORMAT)
    if version > FORMAT:
        raise ValueError(
            f"This model was saved in format {version}, and this keras-minn reads formats up to {FORMAT}. "
            "Upgrade keras-minn."
        )
    return values


def _encode(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _encode(item) for key, item in value.items()}
    if not isinstance(value, np.ndarray):
        return value
    array = np.ascontiguousarray(value, value.dtype.newbyteorder("<")).reshape(-1)
    # Bytes of equal significance side by side compress far better.
    planes = array.view(np.uint8).reshape(array.size, array.itemsize).T.tobytes()
    # Huge arrays are modes. They shrink by a fifth, which is not worth seconds of saving.
    text = base64.b64encode(zlib.compress(planes, int(len(planes) < _MOST_COMPRESSED))).decode("ascii")
    return {"array": text, "type": array.dtype.str, "shape": list(value.shape)}


def _decode(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    if set(value) != {"array", "type", "shape"}:
        return {key: _decode(item) for key, item in value.items()}
    dtype = np.dtype(value["type"])
    planes = np.frombuffer(zlib.decompress(base64.b64decode(value["array"])), np.uint8)
    return planes.reshape(dtype.itemsize, -1).T.copy().view(dtype).reshape(value["shape"])
