"""A graph as a file of plain arrays."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from fem.formats import npz
from keras_minn import _arrays
from keras_minn.domain.levels import Levels
from keras_minn.networks.graph import Operation, in_order
from keras_minn.networks.network import Network

FORMAT_VERSION = 1
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*Operation.__subclasses__(), *Network.__subclasses__())}


def write_graph(path: Path, last: Operation, twin: str) -> None:
    """`twin` identifies the Keras model that computes the same."""
    places = {operation: k for k, operation in enumerate(in_order(last))}
    operations = [
        {field.name: _plain(getattr(operation, field.name)) for field in fields(operation)}
        | {"kind": type(operation).__name__, "sources": [places[source] for source in operation.sources]}
        for operation in places
    ]
    npz.write(path, {"surrogate_version": FORMAT_VERSION, **_arrays.flatten({"operations": operations, "twin": twin})})


def read_graph(path: Path) -> tuple[Operation, str]:
    """What `write_graph` was given."""
    operations: list[Operation] = []
    with npz.opened(path) as arrays:
        npz.check_version(arrays, "surrogate_version", FORMAT_VERSION)
        stored = _arrays.nest(arrays)
        try:
            for each in stored["operations"]:
                kind, sources = _KINDS[each.pop("kind")], tuple(operations[k] for k in each.pop("sources"))
                operations.append(kind(sources, **{name: _whole(name, value) for name, value in each.items()}))
            return operations[-1], stored["twin"]
        except (IndexError, AttributeError) as error:
            raise ValueError("it is damaged. Copy it again.") from error


def _plain(value: Any) -> Any:
    if isinstance(value, Network):
        return {"kind": type(value).__name__, **asdict(value)}
    if isinstance(value, Levels):
        return value.to_arrays()
    return _arrays.from_sparse(value) if sparse.issparse(value) else value


def _whole(name: str, value: Any) -> Any:
    if name == "network":
        kind = _KINDS[value.pop("kind")]
        return kind(**{key: tuple(item) if isinstance(item, list) else item for key, item in value.items()})
    if name == "levels":
        return value and Levels.from_arrays(value)
    return _arrays.to_sparse(value) if name == "matrix" and not isinstance(value, np.ndarray) else value
