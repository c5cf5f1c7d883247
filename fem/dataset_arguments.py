"""Checking the arguments of `Dataset`, and converting them to its `Contents`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from typing import Any

import numpy as np

from fem.categories import expanded, has_text
from fem.checks import real_array
from fem.dataset_contents import Contents, InputPart, unnamed_parameters
from fem.dataset_outputs import (
    check_count,
    checked_on,
    checked_output,
    checked_outputs,
    is_ragged,
    listed_numbers,
    naming_the_mesh,
)
from fem.mesh import Mesh
from fem.output import Output
from fem.roster import Roster
from fem.shapes import checked_meshes, have_same_cells, have_same_groups, space_on, stacked
from fem.snapshots.checking import as_samples
from fem.times import checked_times, common_grid, share_steps


@dataclass(frozen=True)
class _Input:
    """One input as the user gave it. Its `role` is what a message calls it."""

    values: Any
    space: Any
    role: str


def checked_contents(
    inputs: Any,
    outputs: Any,
    input_space: Any,
    output_space: Any,
    input_names: Sequence[str] | None,
    output_name: str,
    parameter_names: Sequence[str],
    times: Any,
    meshes: Sequence[Mesh] | None,
) -> Contents:
    """What a `Dataset` with these arguments holds."""
    if inputs is None and meshes is None:
        raise ValueError("The inputs are None, which they may be only where shapes vary. Give inputs, or meshes.")
    shapes = None if meshes is None else checked_meshes(meshes)
    times = None if times is None else checked_times(times)
    if shapes is not None and times is not None and times.ndim == 2 and len(times) != len(shapes):
        raise ValueError(f"The times are for {len(times)} runs, but there are {len(shapes)} meshes. Give one each.")

    given = [] if inputs is None else _separate(inputs, input_space)
    given, parameter_names = _without_text(given, parameter_names)
    if shapes is not None:
        given = [_listed(each, shapes, times) for each in given]
    first_space = next((each.space for each in given if each.space), None)
    output_parts = checked_outputs(outputs, output_space, first_space, str(output_name), times, shapes)
    roles = [each.role for each in given]
    names = _names(roles if input_names is None else input_names, len(given), "input_names")

    histories = _histories(given, times, parameter_names, shapes)
    if times is not None and any(histories) and not share_steps(times):
        # A column of the inputs must mean one time in all runs.
        grid = common_grid(times)
        output_parts = [part.on(grid) for part in output_parts]
        histories = [history.on(grid) if history else None for history in histories]

    blocks = [_rows(each, history, shapes) for each, history in zip(given, histories, strict=True)]
    for block, role in zip(blocks, roles, strict=True):
        _check_paired(block, role, output_parts)
    input_parts = _input_parts(given, blocks, names, histories, shapes)
    contents = Contents(
        inputs=_side_by_side(blocks, len(output_parts[0])),
        input_parts=input_parts,
        input_layouts=(None,) * len(given),
        parameter_names=_parameter_names(parameter_names, input_parts),
        output_parts=tuple(output_parts),
        named=isinstance(outputs, Mapping),
        meshes=shapes,
        # Groups that move are seen only by the network that runs on each sample's own mesh.
        same_cells=shapes is None or (have_same_cells(shapes) and have_same_groups(shapes)),
        roster=Roster.numbered(len(output_parts[0])),
    )
    return replace(contents, categories=contents.found_categories())


def _without_text(given: list[_Input], names: Sequence[str]) -> tuple[list[_Input], Sequence[str]]:
    """The inputs with their columns of text as categories, and the names of all parameters then."""
    if not any(each.space is None and has_text(each.values) for each in given):
        return given, names
    remaining = iter([names] if isinstance(names, str) else map(str, names))
    inputs = []
    new_names: list[str] = []
    for each in given:
        is_table = each.space is None and not is_ragged(each.values) and np.ndim(each.values) in (1, 2)
        if not is_table:
            inputs.append(each)
            continue
        width = math.prod(np.shape(each.values)[1:])
        own_names = list(islice(remaining, width)) if len(names) else unnamed_parameters(each.role, width)
        if has_text(each.values):
            values, own_names = expanded(each.values, own_names, each.role)
            each = replace(each, values=values)
        inputs.append(each)
        new_names += own_names
    return inputs, [*new_names, *remaining]


def _separate(inputs: Any, spaces: Any) -> list[_Input]:
    """Each input with its space."""
    if not isinstance(spaces, list | tuple):
        return [_Input(inputs, spaces, "inputs")]
    if spaces and isinstance(inputs, np.ndarray) and inputs.ndim == 2 and list(spaces).count(None) <= 1:
        inputs = _split_columns(inputs, spaces)
    if not spaces or not isinstance(inputs, list | tuple) or len(inputs) != len(spaces):
        raise ValueError(f"`input_space` lists {len(spaces)} spaces, so `inputs` must list an array for each.")
    if len(spaces) == 1:
        return [_Input(inputs[0], spaces[0], "inputs")]
    return [_Input(inputs[i], space, f"inputs_{i}") for i, space in enumerate(spaces)]


def _split_columns(inputs: np.ndarray, spaces: Sequence[Any]) -> list[np.ndarray]:
    """Inputs that lie side by side. The parameters take the columns that the fields leave."""
    field_columns = sum(getattr(space, "dim", 0) for space in spaces)
    parameters = max(inputs.shape[1] - field_columns, 0)
    ends = list(accumulate(getattr(space, "dim", parameters) for space in spaces))
    return np.split(inputs, ends[:-1], axis=1)


def _listed(given: _Input, meshes: np.ndarray, times: np.ndarray | None) -> _Input:
    """An input that is known to have a sample for each mesh."""
    check_count(given.values, meshes)
    if given.space is not None:
        return given
    return _Input(listed_numbers(given.values, times), None, given.role)


def _histories(
    given: Sequence[_Input], times: np.ndarray | None, parameter_names: Sequence[str], meshes: np.ndarray | None
) -> list[Output | None]:
    """For each input, its load history if it is one. Rows as long as the times are none if each column has a name."""
    if times is None:
        return [None] * len(given)
    possible = [_history(each, times, meshes) for each in given]
    if not any(possible) or not len(parameter_names):
        return possible

    certain: list[Output | None] = []
    plain_columns = 0
    history_columns = 0
    for each, history in zip(given, possible, strict=True):
        if each.space is not None:
            certain.append(history)
            continue
        if history and (is_ragged(each.values) or np.ndim(each.values) > 2):
            certain.append(history)
            history_columns += history.steps * history.dim
            continue
        certain.append(None)
        plain_columns += math.prod(np.shape(each.values)[1:])
    all_are_named = len(parameter_names) in (plain_columns, plain_columns + history_columns)
    return certain if all_are_named else possible


def _history(given: _Input, times: np.ndarray, meshes: np.ndarray | None) -> Output | None:
    """The input in time, if it has a field or a few numbers for each step."""
    if given.space is not None:
        if not _has_steps(given, times, meshes):
            return None
        return checked_on(given.role, given.values, given.space, times, meshes, given.role)
    if is_ragged(given.values) or np.shape(given.values)[1:2] == times.shape[-1:]:
        return checked_output(given.role, given.values, None, times, given.role)
    return None


def _has_steps(field: _Input, times: np.ndarray, meshes: np.ndarray | None) -> bool:
    if meshes is None:
        return is_ragged(field.values) or _is_run(np.shape(field.values)[1:], field.space, times)
    return _is_run(np.shape(field.values[0]), space_on(field.space, meshes[0]), times)


def _is_run(shape: tuple[int, ...], space: Any, times: np.ndarray) -> bool:
    """Whether a first sample of this shape holds a field at every step."""
    reached = np.isfinite(np.atleast_2d(times)[0]).sum()
    if not shape or shape[0] not in (reached, times.shape[-1]):
        return False
    return math.prod(shape[1:]) == getattr(space, "dim", None)


def _rows(given: _Input, history: Output | None, meshes: np.ndarray | None) -> np.ndarray:
    """A row of one input for each sample."""
    if history:
        return history.rows
    if meshes is None or given.space is None:
        return as_samples(given.values, given.space, given.role)
    rows = []
    for k, mesh in enumerate(meshes):
        with naming_the_mesh(k):
            values = real_array(given.values[k], f"The {given.role}")
            rows.append(as_samples(values[None], space_on(given.space, mesh), given.role)[0])
    return stacked(rows)


def _check_paired(block: np.ndarray, role: str, outputs: Sequence[Output]) -> None:
    for output in outputs:
        if len(block) != len(output):
            which = "outputs" if len(outputs) == 1 else f"outputs {output.name!r}"
            raise ValueError(
                f"The {role} hold {len(block)} samples and the {which} {len(output)}. Give one row of each per sample."
            )


def _input_parts(
    given: Sequence[_Input],
    blocks: Sequence[np.ndarray],
    names: Sequence[str],
    histories: Sequence[Output | None],
    meshes: np.ndarray | None,
) -> tuple[InputPart, ...]:
    """Where the inputs lie in the first sample's row."""
    parts = []
    start = 0
    for each, block, name, history in zip(given, blocks, names, histories, strict=True):
        space = each.space if meshes is None else space_on(each.space, meshes[0])
        end = start + len(block[0])
        parts.append(InputPart(space, slice(start, end), name, history.dim if history else 0))
        start = end
    return tuple(parts)


def _side_by_side(blocks: Sequence[np.ndarray], count: int) -> np.ndarray:
    """For each of `count` samples, its rows of all inputs end to end. A lone input is not copied."""
    if not blocks:
        return np.zeros((count, 0))
    if len(blocks) == 1:
        return blocks[0]
    if any(block.dtype == object for block in blocks):
        return stacked([np.concatenate(rows) for rows in zip(*blocks, strict=True)])
    return np.hstack(blocks)


def _parameter_names(names: Sequence[str], parts: Sequence[InputPart]) -> tuple[str, ...]:
    """A name for each column that is no field's, or none at all. Those of load histories may be left out."""
    if not len(names):
        return ()
    plain = [part for part in parts if part.space is None]
    count = sum(part.width for part in plain)
    if len(names) == count:
        return _names(names, count, "parameter_names")
    steady_count = sum(part.width for part in plain if not part.loads)
    remaining = iter(_names(names, steady_count, "parameter_names"))
    complete: list[str] = []
    for part in plain:
        if part.loads:
            complete.extend(unnamed_parameters(part.name, part.width))
        else:
            complete.extend(islice(remaining, part.width))
    return tuple(complete)


def _names(names: Sequence[str], count: int, argument: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if not len(names) == len(set(names)) == count:
        raise ValueError(f"`{argument}` must hold {count} different names; received {list(names)}.")
    return names
