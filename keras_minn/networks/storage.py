"""A graph as a file of plain arrays."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from fem.formats import npz
from keras_minn import _arrays
from keras_minn.domain.levels import Levels
from keras_minn.networks.graph import Input, Operation, in_order, inputs
from keras_minn.networks.network import Network

FORMAT_VERSION = 1
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*Operation.__subclasses__(), *Network.__subclasses__())}


def write_graph(path: Path, last: Operation, twin: str) -> None:
    """`twin` identifies the Keras model that computes the same."""
    arrays = _arrays.flatten({"operations": to_plain(last), "twin": twin})
    npz.write(path, {"surrogate_version": FORMAT_VERSION, **arrays})


def read_graph(path: Path) -> tuple[Operation, str]:
    """What `write_graph` was given."""
    with npz.opened(path) as arrays:
        npz.check_version(arrays, "surrogate_version", FORMAT_VERSION)
        stored = _arrays.nest(arrays)
        try:
            return from_plain(stored["operations"]), stored["twin"]
        except (IndexError, AttributeError, ZeroDivisionError) as error:
            raise ValueError("it is damaged. Copy it again.") from error


def from_plain(stored: list[dict[str, Any]]) -> Operation:
    """The inverse of `to_plain`."""
    operations: list[Operation] = []
    for each in stored:
        kind, sources = _KINDS[each["kind"]], tuple(operations[k] for k in each["sources"])
        own = {name: _whole(name, value) for name, value in each.items() if name not in ("kind", "sources")}
        operations.append(inputs(**own) if kind is Input else kind(sources, **own))
    if [type(each) for each in in_order(operations[-1]) if not each.sources] != [Input]:
        raise ValueError("its operations do not start from one input.")
    return operations[-1]


def to_plain(value: Any) -> Any:
    """A graph as lists and dicts of JSON values and arrays."""
    if isinstance(value, Operation):
        places = {operation: k for k, operation in enumerate(in_order(value))}
        return [
            {field.name: to_plain(getattr(operation, field.name)) for field in fields(operation)}
            | {"kind": type(operation).__name__, "sources": [places[source] for source in operation.sources]}
            for operation in places
        ]
    if isinstance(value, Network):
        return {"kind": type(value).__name__, **asdict(value)}
    if isinstance(value, Levels):
        return value.to_arrays()
    return _arrays.from_sparse(value) if sparse.issparse(value) else value


def _whole(name: str, value: Any) -> Any:
    if name == "network":
        own = {key: tuple(item) if isinstance(item, list) else item for key, item in value.items()}
        return _KINDS[str(own.pop("kind"))](**own)
    if name == "step":
        return from_plain(value)
    if name == "levels":
        return value and Levels.from_arrays(value)
    return _arrays.to_sparse(value) if name == "matrix" and not isinstance(value, np.ndarray) else value
