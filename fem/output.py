"""One output of a dataset, a field or plain numbers, steady or in time; and the relative error of its predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from fem.checks import real_array
from fem.norms import squared_norms
from fem.shapes import scalar_mass, space_on, stacked
from fem.snapshots.checking import as_samples
from fem.snapshots.layout import Layout
from fem.times import interpolation, simplest, slack

_ZERO = 1e-6  # of the samples' mean norm: what a solver leaves of a field that is zero
_SMALL_NUMBER = 0.1  # of the mean size. A number may pass through zero, where its relative error has no bound.


@dataclass(frozen=True, eq=False)
class Output:
    """`values` are `(samples, dim)`, or `(runs, steps, dim)` at `times`. Plain numbers have no `space`.

    `times` may have a row for each run, with NaN at the steps that it lacks.
    """

    name: str
    space: Any
    values: np.ndarray
    times: np.ndarray | None = None
    layout: Layout | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def dim(self) -> int:
        return self.values.shape[-1]

    @property
    def steps(self) -> int:
        return 1 if self.times is None else self.values.shape[1]

    @property
    def rows(self) -> np.ndarray:
        """A row for each sample: a run's steps lie end to end."""
        return self.values.reshape(len(self), -1)

    @property
    def known(self) -> np.ndarray:
        """Which steps each sample has."""
        return np.broadcast_to(True if self.times is None else ~np.isnan(self.times), (len(self), self.steps))

    @cached_property
    def mass(self) -> Any:
        return sparse.eye_array(self.dim, format="csr") if self.space is None else self.space.mass_matrix

    def take(self, rows: Any) -> Self:
        own = self.times is not None and self.times.ndim == 2
        return replace(
            self, values=self.values[rows], times=simplest(np.asarray(self.times)[rows]) if own else self.times
        )

    def squares(self, values: np.ndarray) -> np.ndarray:
        """The squared L2 norm of each step of each of some samples."""
        return squared_norms(self.mass, values.reshape(-1, self.dim)).reshape(len(values), -1)

    def missed(self, predictions: np.ndarray) -> np.ndarray:
        """`squares` of the predictions' errors; zero at the steps that a run lacks."""
        size = max(1, 2**20 // self.rows.shape[1])
        blocks = (slice(start, start + size) for start in range(0, len(self), size))
        rows = self.rows
        differences = (rows[at] - predictions[at].reshape(rows[at].shape).astype(np.float64) for at in blocks)
        return np.where(self.known, np.concatenate([self.squares(block) for block in differences]), 0)

    @cached_property
    def sizes(self) -> np.ndarray:
        """What each sample's error is relative to: its norm, with a run's steps summed inside it.

        A field that is zero everywhere takes the mean norm of all samples, and a number at least a tenth of that.
        """
        norms = np.sqrt(np.sum(self.squares(self.values), axis=1, where=self.known))
        mean = norms.mean() or 1.0
        return norms.clip(_SMALL_NUMBER * mean) if self.space is None else np.where(norms > _ZERO * mean, norms, mean)

    def errors(self, predictions: np.ndarray) -> np.ndarray:
        """The relative L2 error of each sample."""
        return np.sqrt(self.missed(predictions).sum(axis=1)) / self.sizes

    def on(self, grid: np.ndarray | None) -> Self:
        """The runs at these times, by interpolation. Steps after a run's end repeat its last one, and are not known."""
        if self.times is None or grid is None:
            return self
        if self.times.shape == grid.shape and np.abs(self.times - grid).max() <= slack(grid):
            return self
        values, times = np.empty((len(self), len(grid), self.dim), self.values.dtype), np.tile(grid, (len(self), 1))
        for run, (own, known) in enumerate(zip(np.broadcast_to(self.times, self.known.shape), self.known, strict=True)):
            values[run] = interpolation(own[known], grid.clip(max=own[known][-1])) @ self.values[run, known]
            times[run, grid > own[known][-1] + slack(grid)] = np.nan
        return replace(self, values=values, times=simplest(times))


@dataclass(frozen=True, eq=False)
class FieldOnShapes(Output):
    """Sample `k` lies on `meshes[k]`, and is measured there. `space` is that of the first.

    Rows that differ in length are held in an array of objects.
    """

    meshes: Any = ()

    @property
    def dim(self) -> int:
        return self.space.dim

    def take(self, rows: Any) -> Self:
        meshes = self.meshes[rows]
        space = space_on(self.space, meshes[0]) if len(meshes) else self.space
        return replace(self, space=space, values=stacked(self.values[rows]), meshes=meshes)

    def squares(self, values: np.ndarray) -> np.ndarray:
        components, pairs = self.space.components, zip(self.meshes, values, strict=True)
        masses = ((scalar_mass(mesh, self.space.degree), row.reshape(-1, components).T) for mesh, row in pairs)
        return np.array([[squared_norms(*each).sum()] for each in masses])

    def missed(self, predictions: np.ndarray) -> np.ndarray:
        return self.squares(stacked([a.astype(np.float64) - b for a, b in zip(self.values, predictions, strict=True)]))


def named_outputs(outputs: Mapping, spaces: Any, default: Any, times: np.ndarray | None) -> list[Output]:
    """The outputs of `Dataset(inputs, {name: values}, output_space={name: space})`."""
    if not outputs or not all(isinstance(name, str) and name for name in outputs):
        raise ValueError(f"Expected one or more outputs, each named by a string; received the names {list(outputs)}.")
    if not isinstance(spaces, Mapping) and (spaces or default):
        spaces = dict.fromkeys(outputs, spaces or default)
    if set(spaces or ()) != set(outputs):
        raise ValueError(
            f"The outputs are {list(outputs)}, so `output_space` must be a dict with those names: a fem.FESpace for "
            f"each field, and None for plain numbers. Received: {list(spaces or ())}."
        )
    return [checked_output(name, each, spaces[name], times, f"outputs {name!r}") for name, each in outputs.items()]


def is_ragged(values: Any) -> bool:
    """Whether it is a list of runs that differ in length."""
    return isinstance(values, list | tuple) and len({np.shape(run)[:1] for run in values}) > 1


def checked_history(values: Any, space: Any, times: np.ndarray | None, role: str) -> Output | None:
    """An input that has a few numbers for each step; `None` for any other."""
    ragged = is_ragged(values)
    if times is None or not (ragged or np.shape(values)[1:2] == times.shape[-1:]):
        return None
    if space is None:
        return checked_output(role, values, None, times, role)
    if ragged or np.prod(np.shape(values)[2:]) == getattr(space, "dim", None):
        raise ValueError(
            f"The {role} are a field at every step, but an input field must hold for the whole run. "
            "Give the first step alone, or describe the load by a few numbers a step."
        )
    return None


def checked_output(name: str, values: Any, space: Any, times: np.ndarray | None, role: str) -> Output:
    """It is in time if there are `times` and its second axis is as long."""
    if times is None:
        return Output(name, space, as_samples(values, space, role))
    lengths = np.isfinite(np.atleast_2d(times)).sum(axis=1)
    if is_ragged(values):
        if [len(run) for run in values] != lengths.tolist():
            raise ValueError(f"The runs of the {role} differ in length, so give each as many times as it has steps.")
        values = [np.asarray(run)[np.arange(times.shape[-1]).clip(max=len(run) - 1)] for run in values]
    array = real_array(values, f"The {role}")
    if array.ndim < 2 + (space is not None) or array.shape[1] != times.shape[-1]:
        return Output(name, space, as_samples(array, space, role))
    if times.ndim == 2 and len(times) != len(array):
        raise ValueError(f"The times are for {len(times)} runs, but the {role} hold {len(array)}. Give a row for each.")
    # What lies after a run's end is padding, and may be NaN.
    if any((array[run, length:] != array[run, length - 1]).any() for run, length in enumerate(lengths)):
        array = array[np.arange(len(array))[:, None], np.minimum(np.arange(times.shape[-1]), lengths[:, None] - 1)]
    broken = ~np.isfinite(array).all(axis=tuple(range(2, array.ndim)))
    if broken.any():
        run, step = np.argwhere(broken)[0]
        raise ValueError(
            f"The {role} hold NaN or infinity in run {run}, step {step} (counting from 0). Remove or recompute that "
            "run, or end its times with NaN before that step."
        )
    steps = as_samples(array.reshape(-1, *array.shape[2:]), space, f"steps of the {role}")
    return Output(name, space, steps.reshape(*array.shape[:2], -1), times)
