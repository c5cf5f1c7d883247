"""Giving a dataset the levels of another. Each finds its own in its text, and a few test runs may lack some."""

from dataclasses import replace

import numpy as np

from fem.categories import entries_of
from fem.dataset_contents import Contents, InputPart, parameter_columns, parts_on
from fem.shapes import stacked


def with_levels_of(data: Contents, known: Contents) -> Contents:
    """The samples of `data` with the columns of the categories of `known`. A level that it lacks is refused."""
    if not known.categories:
        return data
    if not _differ_only_in_levels(data, known):
        return _checked(data, known)
    meshes = [None] * len(data.inputs) if data.meshes is None else data.meshes
    parts = _with_widths_of(data.input_parts, known.input_parts)
    rows = []
    for sample, (row, mesh) in enumerate(zip(data.inputs, meshes, strict=True)):
        width = (parts if mesh is None else parts_on(parts, mesh))[-1].columns.stop
        new_row = np.zeros(width, row.dtype)
        own_entries = entries_of(data.categories_on(mesh), len(row))
        for own, new in zip(own_entries, entries_of(known.categories_on(mesh), width), strict=True):
            if isinstance(own, int) and isinstance(new, int):
                new_row[new] = row[own]
            else:
                assert not isinstance(own, int) and not isinstance(new, int)
                new_row[list(new.columns)] = new.encode(own.decode(row[None]), sample)[0]
        rows.append(new_row)
    return replace(
        data,
        inputs=stacked(rows),
        input_parts=parts,
        parameter_names=known.parameter_names,
        categories=known.categories,
    )


def _checked(data: Contents, known: Contents) -> Contents:
    """The samples as they are, if their columns name one level each. Other widths are left for the model to refuse."""
    if len(parameter_columns(data.input_parts)) != len(parameter_columns(known.input_parts)):
        return data
    data = replace(data, categories=known.categories)
    for sample, row in enumerate(data.inputs):
        for category in data.categories_on(None if data.meshes is None else data.meshes[sample]):
            category.check(row[None], sample)
    return data


def _differ_only_in_levels(data: Contents, known: Contents) -> bool:
    if data.parameter_names == known.parameter_names or len(data.input_parts) != len(known.input_parts):
        return False
    return bool(data.parameter_names) and _kinds(data) == _kinds(known)


def _kinds(data: Contents) -> list[bool]:
    """For each parameter as a person lists them, whether it is a plain number."""
    entries = entries_of(data.categories, len(parameter_columns(data.input_parts)))
    return [isinstance(entry, int) for entry in entries]


def _with_widths_of(parts: tuple[InputPart, ...], known: tuple[InputPart, ...]) -> tuple[InputPart, ...]:
    """The inputs, of which those that are plain numbers have the widths of the `known` ones."""
    resized = []
    start = 0
    for part, other in zip(parts, known, strict=True):
        end = start + (part.width if part.space else other.width)
        resized.append(replace(part, columns=slice(start, end)))
        start = end
    return tuple(resized)
