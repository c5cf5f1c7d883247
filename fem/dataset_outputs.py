"""Checking the outputs that a user gives to `Dataset`, and converting each to an `Output`."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from fem.checks import real_array
from fem.output import Output
from fem.shapes import space_on, stacked
from fem.snapshots.checking import as_samples


def checked_outputs(
    outputs: Any, space: Any, default_space: Any, name: str, times: np.ndarray | None, meshes: np.ndarray | None
) -> list[Output]:
    """The outputs of a dataset: a dict of arrays by name, or one array that is called `name`."""
    if isinstance(outputs, Mapping):
        spaces = _spaces_by_name(outputs, space or default_space)
        parts = [checked_on(key, outputs[key], spaces[key], times, meshes, f"outputs {key!r}") for key in outputs]
    elif space or default_space:
        parts = [checked_on(name, outputs, space or default_space, times, meshes, "outputs")]
    else:
        raise ValueError(
            "A Dataset needs the space of its outputs: pass output_space=fem.FESpace(mesh). For plain numbers, pass "
            'outputs={"name": values} and output_space={"name": None}.'
        )
    if times is not None and all(part.times is None for part in parts):
        raise ValueError(
            f"With {times.shape[-1]} times, expected outputs of shape (runs, {times.shape[-1]}, dim). Received no axis "
            "of that many steps; add it, or leave the times out."
        )
    return parts


def _spaces_by_name(outputs: Mapping, spaces: Any) -> Mapping:
    """The space of each named output. A lone space serves them all."""
    if not outputs or not all(isinstance(name, str) and name for name in outputs):
        raise ValueError(f"Expected one or more outputs, each named by a string; received the names {list(outputs)}.")
    if spaces and not isinstance(spaces, Mapping):
        return dict.fromkeys(outputs, spaces)
    if set(spaces or ()) != set(outputs):
        raise ValueError(
            f"The outputs are {list(outputs)}, so `output_space` must be a dict with those names: a fem.FESpace for "
            f"each field, and None for plain numbers. Received: {list(spaces or ())}."
        )
    return spaces


def checked_on(
    name: str, values: Any, space: Any, times: np.ndarray | None, meshes: np.ndarray | None, role: str
) -> Output:
    """One array as an output, on one mesh or on the samples' own `meshes`."""
    if meshes is None:
        return checked_output(name, values, space, times, role)
    check_count(values, meshes)
    if space is None:
        return checked_output(name, listed_numbers(values, times), None, times, role)
    samples = []
    for k, mesh in enumerate(meshes):
        own_space = space_on(space, mesh)
        with naming_the_mesh(k):
            samples.append(_one_sample(values[k], own_space, _times_of_run(times, k), role))
        if samples[k].ndim != samples[0].ndim:
            raise ValueError(f"The {role} have steps in only one of the samples 0 and {k}. Give them in all, or none.")
    own_times = times if samples[0].ndim == 2 else None
    return Output(name, space_on(space, meshes[0]), stacked(samples), own_times, meshes=meshes)


def _times_of_run(times: np.ndarray | None, run: int) -> np.ndarray | None:
    return times if times is None or times.ndim == 1 else times[run : run + 1]


def _one_sample(values: Any, space: Any, times: np.ndarray | None, role: str) -> np.ndarray:
    """A field in one sample, as `(dim,)`, or as `(steps, dim)` if it holds the values of several steps."""
    array = real_array(values, f"The {role}")
    if times is None or array.ndim < 2 or array.size < 2 * space.dim:
        return as_samples(array[None], space, role)[0]
    reached = int(np.isfinite(times).sum())
    steps = times.shape[-1]
    if len(array) not in (reached, steps) or math.prod(array.shape[1:]) < space.dim:
        raise ValueError(
            f"The run has {reached} times, so the {role} must have shape ({reached}, {space.dim}); received "
            f"{array.shape}. Give a row for each step."
        )
    return checked_output(role, _padded(array, steps)[None], space, times, role).values[0]


@contextmanager
def naming_the_mesh(k: int) -> Iterator[None]:
    """Say in an error which of the meshes it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"On mesh {k} (counting from 0), taken alone: {error}") from error


def check_count(values: Any, meshes: np.ndarray) -> None:
    """Refuse an array that has not one sample for each mesh."""
    if len(values) != len(meshes):
        raise ValueError(f"There are {len(meshes)} meshes, but an array holds {len(values)} samples. Give one each.")


def listed_numbers(values: Any, times: np.ndarray | None) -> list[np.ndarray]:
    """The plain numbers of each sample. Only runs with times of their own may differ in how many they have."""
    samples = [np.atleast_1d(values[k]) for k in range(len(values))]
    if times is not None and times.ndim == 2:
        return samples
    for k, sample in enumerate(samples):
        if sample.size != samples[0].size:
            raise ValueError(f"Sample {k} has more or fewer plain numbers than the first. Give all the same ones.")
    return samples


def is_ragged(values: Any) -> bool:
    """Whether it is a list of runs that differ in length."""
    return isinstance(values, list | tuple) and len({np.shape(run)[:1] for run in values}) > 1


def checked_output(name: str, values: Any, space: Any, times: np.ndarray | None, role: str) -> Output:
    """An output whose samples all lie in one space. It is in time if its second axis is as long as the `times`."""
    if times is None:
        return Output(name, space, as_samples(values, space, role))
    steps = times.shape[-1]
    lengths = np.isfinite(np.atleast_2d(times)).sum(axis=1)
    if is_ragged(values):
        if [len(run) for run in values] != lengths.tolist():
            raise ValueError(f"The runs of the {role} differ in length, so give each as many times as it has steps.")
        values = [_padded(np.asarray(run), steps) for run in values]
    array = real_array(values, f"The {role}")
    fewest_axes = 2 if space is None else 3  # one number a step needs no axis of its own
    if array.ndim < fewest_axes or array.shape[1] != steps:
        return Output(name, space, as_samples(array, space, role))
    if times.ndim == 2 and len(times) != len(array):
        raise ValueError(f"The times are for {len(times)} runs, but the {role} hold {len(array)}. Give a row for each.")
    array = _repeating_last_steps(array, lengths)
    _check_steps_are_finite(array, role)
    rows = as_samples(array.reshape(-1, *array.shape[2:]), space, f"steps of the {role}")
    return Output(name, space, rows.reshape(len(array), steps, -1), times)


def _padded(run: np.ndarray, steps: int) -> np.ndarray:
    """A run with its last step repeated until it has so many."""
    return run if len(run) == steps else run[np.arange(steps).clip(max=len(run) - 1)]


def _repeating_last_steps(runs: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The runs with their last steps in place of whatever lies after their ends, which may be NaN."""
    if all((runs[run, length:] == runs[run, length - 1]).all() for run, length in enumerate(lengths)):
        return runs
    steps = np.minimum(np.arange(runs.shape[1]), lengths[:, None] - 1)
    return runs[np.arange(len(runs))[:, None], steps]


def _check_steps_are_finite(runs: np.ndarray, role: str) -> None:
    finite = np.isfinite(runs).all(axis=tuple(range(2, runs.ndim)))
    if not finite.all():
        run, step = np.argwhere(~finite)[0]
        raise ValueError(
            f"The {role} hold NaN or infinity in run {run}, step {step} (counting from 0). Remove or recompute that "
            "run, or end its times with NaN before that step."
        )
