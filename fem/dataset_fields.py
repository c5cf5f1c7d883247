"""The arguments of a `Dataset`, from the fields that were read from a user's files."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem.dataset_contents import unnamed_parameters
from fem.snapshots import runs
from fem.snapshots.fields import Field
from fem.snapshots.layout import Layout
from fem.space import FESpace


def arguments_of(fields: Sequence[Field], output_names: Sequence[str]) -> tuple[dict[str, Any], list[Layout | None]]:
    """The keywords of the dataset, and the layouts of its inputs and then of its outputs."""
    _share_spaces(fields)
    inputs = [field for field in fields if not field.output]
    outputs = [field for field in fields if field.output]
    times = runs.times_of(fields)
    meshes = fields[-1].meshes
    if not output_names:
        outputs = [column for field in outputs for column in field.by_column()]
    if not inputs and meshes is None:
        raise ValueError(
            f"The {outputs[0].role} have no inputs, and no meshes that differ from sample to sample, so there is "
            "nothing to learn from. Give the parameters or fields that were varied with inputs=."
        )
    _check_no_answers(inputs, outputs)
    input_names = _distinct_names(inputs)
    arguments: dict[str, Any] = {
        "inputs": [field.values for field in inputs] or None,
        "input_space": [field.space for field in inputs],
        "input_names": input_names,
        "output_name": outputs[0].stored.name,
        "parameter_names": _parameter_names(inputs, input_names, times),
        "times": times,
        "meshes": meshes,
    }
    is_lone_field = len(outputs) == 1 and outputs[0].space is not None and not output_names
    if is_lone_field:
        arguments["outputs"] = outputs[0].values
        arguments["output_space"] = outputs[0].space
    else:
        by_name = dict(zip(output_names or _distinct_names(outputs), outputs, strict=True))
        arguments["outputs"] = {name: field.values for name, field in by_name.items()}
        arguments["output_space"] = {name: field.space for name, field in by_name.items()}
    layouts = [field.layout if meshes is None else None for field in (*inputs, *outputs)]
    return arguments, layouts


def _check_no_answers(inputs: Sequence[Field], outputs: Sequence[Field]) -> None:
    """Refuse an input field in time that is one of the outputs, where its first step was most likely meant."""
    for field in inputs:
        if field.space is None or not field.steps:
            continue
        if any(all(map(np.array_equal, field.rows, output.rows)) for output in outputs):
            raise ValueError(
                f"The {field.role} are an output at every step, which gives the answer away. "
                "NAME@first takes the first step of each file."
            )


def _share_spaces(fields: Sequence[Field]) -> None:
    """Give fields of one kind the same space, so that its matrices are assembled once."""
    shared: dict[tuple, FESpace] = {}
    for field in fields:
        if field.space is not None:
            kind = (field.space.mesh, field.space.degree, field.space.components)
            field.space = shared.setdefault(kind, field.space)


def _distinct_names(fields: Sequence[Field]) -> list[str]:
    names = [field.stored.name for field in fields]
    return [name if names.count(name) == 1 else f"{name}_{i}" for i, name in enumerate(names)]


def _parameter_names(inputs: Sequence[Field], input_names: Sequence[str], times: np.ndarray | None) -> list[str]:
    """The names of the plain parameters, from their columns' headers. There are none if no header gives any."""
    names: list[str] = []
    needed = False
    for field, input_name in zip(inputs, input_names, strict=True):
        if field.space is not None or field.steps:
            continue
        header = field.stored.columns
        width = field.rows.shape[1]
        new_names = set(header) - {"", *names}
        if len(new_names) == width and not all(column.isdigit() for column in header):
            names.extend(header)
            needed = True
        else:
            names.extend(unnamed_parameters(input_name, width))
        if times is not None and width == times.shape[-1]:
            needed = True  # without names they would be taken for a load history
    return names if needed else []
