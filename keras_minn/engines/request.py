"""A user's inputs and meshes, checked, as batches of rows that each lie on one mesh."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fem import Dataset, Mesh
from fem.categories import encoded, has_text
from fem.checks import real_array
from fem.dataset import categories_on
from fem.shapes import stacked

from .engine import Outputs

OneMesh: TypeAlias = Mesh | str | os.PathLike
# One mesh for all samples, a mesh for each, or none where shapes do not vary.
Meshes: TypeAlias = OneMesh | Sequence[OneMesh] | np.ndarray | None
Width: TypeAlias = Callable[[Mesh | None], int | None]  # from a mesh to the length of a row of inputs on it


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows of inputs on one mesh. `start` is the number of the first among all the samples."""

    rows: np.ndarray
    mesh: Mesh | None
    start: int = 0


@dataclass(frozen=True, eq=False)
class Request:
    """One batch of all samples or, if their meshes were `listed`, a batch for each sample."""

    batches: list[Batch]
    listed: bool

    @classmethod
    def of(
        cls, inputs: ArrayLike | None, mesh: Meshes, shapes_vary: bool, width: Width, known: Dataset | None = None
    ) -> Self:
        """Where shapes do not vary, `mesh` is ignored. Rows may name the levels of the categories of `known`."""

        def batch(rows: ArrayLike | None, own: Mesh | None, start: int = 0) -> Batch:
            categories = () if known is None else categories_on(known, own)
            if categories and has_text(rows):
                rows = encoded(rows, categories, width(own) or 0, start)
            numbers = checked_inputs(rows, width(own), start)
            for category in categories:
                category.check(numbers, start)
            return Batch(numbers, own, start)

        if not shapes_vary:
            return cls([batch(inputs, None)], listed=False)
        if not is_list(mesh):
            return cls([batch(inputs, checked_mesh(mesh))], listed=False)
        meshes = [checked_mesh(each) for each in mesh]  # type: ignore[union-attr]
        rows = one_for_each(inputs, len(meshes), "inputs")
        batches = []
        for number, (row, own) in enumerate(zip(rows, meshes, strict=True)):
            sample = None if row is None else np.atleast_1d(row)[None]
            batches.append(batch(sample, own, number))
        return cls(batches, listed=True)

    @property
    def samples(self) -> int:
        return sum(len(batch.rows) for batch in self.batches)

    @property
    def mesh(self) -> Meshes:
        """The meshes as they were given, with those in files read."""
        if not self.listed:
            return self.batches[0].mesh
        return [batch.mesh for batch in self.batches if batch.mesh is not None]

    def joined(self, parts: Sequence[Outputs]) -> Outputs:
        """From the outputs of each batch to those of all samples. Rows that differ in length are held as objects."""
        if not self.listed:
            return parts[0]
        return {name: stacked([part[name][0] for part in parts]) for name in parts[0]}


def is_list(mesh: Meshes) -> bool:
    """Whether there is a mesh for each sample."""
    return isinstance(mesh, list | tuple | np.ndarray)


def one_for_each(rows: Any, count: int, role: str) -> Sequence[Any]:
    """The `rows`, if there is one for each of `count` meshes. None stands for None on each."""
    if not count:
        raise ValueError("The list of meshes is empty. Give one or more.")
    if rows is None:
        return [None] * count
    received = len(rows) if hasattr(rows, "__len__") else 1
    if received != count or np.isscalar(rows):
        raise ValueError(f"Expected a row of {role} for each of the {count} meshes; received {received}.")
    return rows


def checked_mesh(mesh: object) -> Mesh:
    """The mesh that a model of shapes needs. A path is read."""
    if isinstance(mesh, str | os.PathLike):
        return Mesh.read(mesh)
    if not isinstance(mesh, Mesh):
        raise ValueError(
            "This surrogate was trained on shapes that vary, so it needs the mesh of the samples: pass mesh= a "
            f"fem.Mesh or a mesh file (--mesh on the command line). Received: {type(mesh).__name__}."
        )
    return mesh


def checked_inputs(inputs: ArrayLike | None, width: int | None, start: int = 0) -> np.ndarray:
    """Finite rows of this width. Messages count the samples from `start`."""
    if inputs is None:
        if width != 0:
            raise ValueError("This surrogate takes inputs, and they are None. Give them as for training.")
        return np.zeros((1, 0))
    rows = real_array(inputs, "The inputs")
    if rows.ndim < 2:
        rows = rows.reshape(1, -1)
    check_width(rows.shape, width)
    broken = first_not_finite(rows)
    if broken is not None:
        raise ValueError(f"Sample {start + broken} of the inputs holds NaN or infinity. Remove or recompute it.")
    return rows


def check_width(shape: tuple[int, ...], width: int | None) -> None:
    """Refuse an array of this shape unless it has one or more rows of this width. None allows any width."""
    has_rows = len(shape) == 2 and shape[0] > 0
    if not has_rows or width not in (None, shape[1]):
        raise ValueError(f"Expected the model's inputs, of shape (samples, {width or 0}); received {shape}.")


def first_not_finite(values: np.ndarray) -> int | None:
    """The number of the first sample that holds NaN or infinity, if any does."""
    total = np.einsum("ij->", values.reshape(len(values), -1))
    if np.isfinite(total):  # one quick pass settles the usual case
        return None
    for number, sample in enumerate(values):
        if not np.isfinite(sample).all():
            return number
    return None  # a sum of finite values overflowed
