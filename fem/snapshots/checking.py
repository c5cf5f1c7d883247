"""Checking arrays of samples against a space."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem.checks import number_array, real_array
from fem.mesh import Mesh
from fem.nodes import NodeSet
from fem.space import FESpace


def as_samples(values: ArrayLike, space: FESpace | None, name: str = "inputs") -> np.ndarray:
    """`values` as finite `(samples, width)` rows, in line with `space` (`None` for parameters).

    Grid and component axes are flattened, and columns at points that the mesh dropped are dropped.
    """
    if space is not None and not isinstance(space, FESpace | NodeSet):
        raise TypeError(f"The space of the {name} must be a fem.FESpace; received {type(space).__name__}.")
    array = real_array(some_samples(values, name), f"The {name}")
    shape = array.shape
    if space is not None and shape == (space.dim,) and space.dim > 1:
        array = array[None]
        shape = array.shape
    array = array.reshape(len(array), math.prod(shape[1:]))
    if isinstance(space, FESpace):
        array = _align(array, shape, space, name)
    if space is not None and array.shape[1] != space.dim:
        hint = "Transpose them." if shape[0] == space.dim and len(shape) == 2 else "Check the mesh and the space."
        raise ValueError(f"The {name} must have shape (samples, {space.dim}); received {shape}. {hint}")
    check_finite(array, name, lambda i: f"parameter {i}" if space is None else f"node {_source_node(space, i)}")
    return array


def some_samples(values: ArrayLike, name: str) -> np.ndarray:
    """`values` as real or complex numbers, with at least one sample."""
    array = number_array(values, f"The {name}")
    if not array.size or not array.ndim:
        raise ValueError(f"The {name} must hold a row for each of one or more samples; received shape {array.shape}.")
    return array


def check_finite(rows: np.ndarray, name: str, place: Callable[[int], str], labels: Sequence[str] = ()) -> None:
    """Refuse NaN and infinity. `place` says where a column lies."""
    finite = np.isfinite(rows)
    if finite.all():
        return
    sample, column = divmod(int(finite.argmin()), rows.shape[1])
    kind = "NaN" if np.isnan(rows[sample, column]) else "infinity"
    label = f"in {labels[sample]!r}; " if labels else ""
    affected = np.count_nonzero(~finite.all(axis=1))
    raise ValueError(
        f"The {name} hold {kind} at sample {sample}, {place(column)} ({label}counting from 0; {affected} of "
        f"{len(rows)} samples are affected). Masked and missing values count as NaN. Remove or recompute those samples."
    )


def is_grid(mesh: Mesh, axes: Sequence[int]) -> bool:
    """Whether neighbours along each axis of such an array are neighbours in the mesh."""
    grid = mesh.points.reshape(*axes, -1)
    steps = (np.linalg.norm(np.diff(grid, axis=axis), axis=-1).max() for axis in range(len(axes)))
    return all(step <= mesh.h * (1 + 1e-9) for step in steps)


def no_grid(axes: Sequence[int], name: str) -> ValueError:
    """The error for samples that are grids, on a mesh that is none."""
    return ValueError(
        f"The {name} are grids of shape {tuple(axes)}, but the mesh's points are not in the order of "
        "such a grid. Use Mesh.grid(nx, ny) for (samples, nx, ny), or flatten them in vertex order."
    )


def _align(rows: np.ndarray, shape: tuple[int, ...], space: FESpace, name: str) -> np.ndarray:
    """Flattened samples without the columns of dropped points. Refuses a `shape` that flattens wrongly."""
    mesh, components = space.mesh, space.components
    at_vertices = space.degree == 1 and not space.bubble
    has_dropped_points = mesh.source_size * components != space.dim
    if at_vertices and has_dropped_points and rows.shape[1] == mesh.source_size * components:
        rows = rows.reshape(len(rows), -1, components)[:, mesh.source_indices].reshape(len(rows), -1)
    axes = [size for size in shape[1:] if size != 1]
    if len(axes) > 1 and rows.shape[1] == space.dim:
        if components > 1 and axes.pop() != components:
            raise ValueError(f"The {name} have shape {shape}, but their {components} components must come last.")
        if len(axes) > 1 and at_vertices and mesh.source_size == len(mesh.points) and not is_grid(mesh, axes):
            raise no_grid(axes, name)
    return rows


def _source_node(space: FESpace | NodeSet, dof: int) -> int:
    """A dof's node, numbered as in the user's own arrays."""
    if isinstance(space, NodeSet):
        return dof
    node = dof // space.components
    return int(space.mesh.source_indices[node]) if space.degree == 1 and not space.bubble else node


def is_linear(space: Any) -> bool:
    """Whether the nodes of a space are the mesh's vertices or cells."""
    return isinstance(space, FESpace) and space.degree <= 1 and not space.bubble
