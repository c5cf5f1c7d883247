"""A model as a file of plain arrays. Reading one builds only the classes that are listed here."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import fem
from fem.formats import npz
from fem.morph.morphing import Morphing
from fem.samples import Variable
from keras_minn import _arrays
from keras_minn.domain.background import Background
from keras_minn.domain.levels import Levels
from keras_minn.domain.shared_levels import SharedLevels
from keras_minn.networks.columns import Columns
from keras_minn.networks.encoder import Encoder, Modes, Shown
from keras_minn.networks.geometry import Geometry
from keras_minn.networks.graph import Concatenate, Input, Operation, in_order, inputs
from keras_minn.networks.members import AllSteps, Carried, Carrier, Constant, Start, Stepper
from keras_minn.networks.model import Average, FromTable, Heading, Model
from keras_minn.networks.network import Network
from keras_minn.networks.scaling import InputScaling, OutputScaling
from keras_minn.networks.storage_v2 import model_of_shapes
from keras_minn.networks.table import Measured, Morphed, Moved
from keras_minn.networks.transform import Transform

# 2 added models of shapes. 3 holds those in another form, and added operations; a graph without them is written as 1.
FORMAT_VERSION = 3
_FIRST_OPERATIONS = {
    *("Input", "Logarithm", "Normalize", "Sum", "Fix", "Concatenate"),
    *("Affine", "KernelSum", "Apply", "Unrolled", "Result"),
}
_OPERATIONS: dict[str, Any] = {kind.__name__: kind for kind in Operation.__subclasses__()}
_NETWORKS: dict[str, Any] = {kind.__name__: kind for kind in Network.__subclasses__()}
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Model, Heading, Transform, Measured, Moved, Morphed, Geometry),
        *(Average, AllSteps, Stepper, Start, Constant, Carried, Carrier),
        *(Encoder, Modes, Shown, SharedLevels, InputScaling, OutputScaling, Columns, Variable),
    )
}
_BY_OWN_RULE = FromTable, Operation, Network, Background, Morphing, fem.FESpace, fem.Mesh


def write_model(path: Path, model: Model, twin: str = "") -> None:
    """`twin` identifies the Keras model that computes the same."""
    if model.shapes_vary:
        arrays = _arrays.flatten({"objects": to_objects(model), "twin": twin})
        npz.write(path, {"surrogate_version": FORMAT_VERSION, **arrays})
    else:
        operations = graph_to_plain(model.graph(None))
        version = 1 if {each["kind"] for each in operations} <= _FIRST_OPERATIONS else FORMAT_VERSION
        npz.write(path, {"surrogate_version": version, **_arrays.flatten({"operations": operations, "twin": twin})})


def read_model(path: Path) -> tuple[Model, str]:
    """What `write_model` was given."""
    with npz.opened(path) as arrays:
        npz.check_version(arrays, "surrogate_version", FORMAT_VERSION)
        stored = _arrays.nest(arrays)
        try:
            return _model(stored), stored["twin"]
        except (IndexError, AttributeError, ZeroDivisionError) as error:
            raise ValueError("it is damaged. Copy it again.") from error


def _model(stored: dict[str, Any]) -> Model:
    if "operations" in stored:
        return Model.of_graph(graph_from_plain(stored["operations"]))
    if "shapes" in stored:
        return model_of_shapes(stored["shapes"], graph_from_plain)
    model = from_objects(stored["objects"])
    if not isinstance(model, Model):
        raise ValueError("it holds no model. Copy it again.")
    return model


def to_objects(root: object) -> list[dict[str, Any]]:
    """A model or one of its parts as a list of JSON values and arrays. Each object refers to earlier ones by place."""
    objects: list[dict[str, Any]] = []
    places: dict[int, int] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        if not isinstance(value, (*_RECORDS.values(), *_BY_OWN_RULE)):
            return value
        if id(value) not in places:
            kind = "Operation" if isinstance(value, Operation) else type(value).__name__
            objects.append({"kind": kind, "fields": contents(value)})
            places[id(value)] = len(objects) - 1
        return {"object": places[id(value)]}

    def contents(value: Any) -> Any:
        match value:
            case FromTable():
                return graph_to_plain(Concatenate(tuple(value.operations)))
            case Background():
                return value.to_arrays()
            case Operation():
                return graph_to_plain(value)
            case Morphing():
                return {"reference": plain(value.reference), "reach": value.reach}
            case fem.FESpace():
                return {"mesh": plain(value.mesh), "degree": value.degree, "components": value.components}
            case fem.Mesh():
                groups = {"boundaries": dict(value.boundaries), "regions": dict(value.regions)}
                return {"points": value.points, "cells": value.cells, "cell_type": value.cell_type, **groups}
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}

    plain(root)
    return objects


def from_objects(stored: list[dict[str, Any]]) -> Any:
    """The inverse of `to_objects`."""
    objects: list[Any] = []

    def whole(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(whole, value))
        is_reference = isinstance(value, dict) and set(value) == {"object"}
        return objects[value["object"]] if is_reference else value

    def built(kind: str, contents: Any) -> Any:
        match kind:
            case "FromTable":
                return FromTable(graph_from_plain(contents).sources)
            case "Background":
                return Background.from_arrays(contents)
            case "Mesh":
                return fem.Mesh(**contents)
            case "Operation":
                return graph_from_plain(contents)
        classes = _RECORDS | _NETWORKS | {"Morphing": Morphing, "FESpace": fem.FESpace}
        return classes[kind](**{name: whole(value) for name, value in contents.items()})

    for each in stored:
        objects.append(built(each["kind"], each["fields"]))
    return objects[-1]


def graph_to_plain(last: Operation) -> list[dict[str, Any]]:
    """A graph as a list of its operations in order, each as JSON values and arrays."""
    places = {operation: k for k, operation in enumerate(in_order(last))}
    stored = []
    for operation in places:
        own = {field.name: _plain_field(getattr(operation, field.name)) for field in fields(operation)[1:]}
        stored.append(own | {"kind": type(operation).__name__, "sources": [places[each] for each in operation.sources]})
    return stored


def graph_from_plain(stored: list[dict[str, Any]]) -> Operation:
    """The inverse of `graph_to_plain`."""
    operations: list[Operation] = []
    for each in stored:
        kind = _OPERATIONS[each["kind"]]
        sources = tuple(operations[k] for k in each["sources"])
        own = {name: _whole_field(name, value) for name, value in each.items() if name not in ("kind", "sources")}
        operations.append(inputs(own["size"]) if kind is Input else kind(sources, **own))
    starts = [type(each) for each in in_order(operations[-1]) if not each.sources]
    if starts != [Input]:
        raise ValueError("its operations do not start from one input.")
    return operations[-1]


def _plain_field(value: Any) -> Any:
    match value:
        case Operation():
            return graph_to_plain(value)
        case Network():
            return {"kind": type(value).__name__, **asdict(value)}
        case Levels():
            return value.to_arrays()
    return _arrays.from_sparse(value) if sparse.issparse(value) else value


def _whole_field(name: str, value: Any) -> Any:
    if name == "network":
        own = {key: tuple(item) if isinstance(item, list) else item for key, item in value.items()}
        return _NETWORKS[str(own.pop("kind"))](**own)
    if name == "step":
        return graph_from_plain(value)
    if name == "levels" and value:
        return Levels.from_arrays(value)
    if name == "matrix" and not isinstance(value, np.ndarray):
        return _arrays.to_sparse(value)
    return value
