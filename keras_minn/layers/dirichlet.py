"""Boundary values that hold exactly, whatever the weights."""

from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
from numpy.typing import ArrayLike

from fem.mesh import Condition
from keras_minn._config import decode, encode, serializable

Part = str | Condition


@serializable
class Dirichlet(keras.layers.Layer):
    """Replace some dofs of a function by given values. It belongs at the very end of a model.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 3))
    >>> minn.Dirichlet(V, 5.0)(np.ones((1, 4))).numpy().tolist()
    [[5.0, 1.0, 1.0, 5.0]]

    Call it on `u`, of shape `(samples, space.dim)`. For values that differ by sample, call it on `[u, g]`, where
    `g` has a column for each fixed dof, in the order of `dofs`, or for each dof of the space.

    Args:
        space: the `FESpace` of the functions. With `dofs`, its dimension will do.
        values: a number; one for each fixed dof or each dof of the space; or a function of `(n, d)` points.
        boundary: the name of a boundary of the mesh, a condition as in `Mesh.with_boundary`, or several of these. By
            default the whole boundary.
        dofs: the dofs to fix, in place of `boundary`.

    Attributes:
        dofs, values: the fixed dofs and their values.
    """

    def __init__(
        self,
        space: Any,
        values: Any = 0.0,
        boundary: Part | Sequence[Part] | None = None,
        dofs: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.units = int(getattr(space, "dim", space))
        self.dofs = _checked_dofs(_on_boundary(space, boundary) if dofs is None else dofs, self.units)
        if dofs is not None and boundary is not None:
            raise ValueError("Both boundary and dofs were given. Pass one of them.")
        self.values = _fixed_values(space, values, self.dofs, self.units)
        self._places = np.zeros(self.units, np.int32)
        self._places[self.dofs] = np.arange(len(self.dofs))
        self._fixed = np.isin(np.arange(self.units), self.dofs)

    def build(self, input_shape: Any) -> None:
        self.compute_output_shape(input_shape)

    def call(self, inputs: Any) -> Any:
        if not isinstance(inputs, list | tuple):
            values = keras.ops.cast(self.values[self._places], inputs.dtype)
            return keras.ops.where(self._fixed, values, inputs)
        u, given = inputs
        if given.shape[-1] == len(self.dofs):
            given = keras.ops.take(given, self._places, axis=-1)
        return keras.ops.where(self._fixed, keras.ops.cast(given, u.dtype), u)

    def compute_output_shape(self, input_shape: Any) -> tuple:
        shape, given = input_shape if isinstance(input_shape[0], list | tuple) else (input_shape, input_shape)
        if shape[-1] != self.units or given[-1] not in (self.units, len(self.dofs)):
            raise ValueError(
                f"Layer '{self.name}' expects functions of {self.units} values, and perhaps {len(self.dofs)} boundary "
                f"values beside them, but received the shape {input_shape}. Flatten a convolution's output first."
            )
        return tuple(shape)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **encode({"space": self.units, "values": self.values, "dofs": self.dofs})}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))


def _fixed_values(space: Any, given: Any, dofs: np.ndarray, units: int) -> np.ndarray:
    """Return a value for each fixed dof, from any of the forms in which they may be given."""
    values = np.asarray(space.interpolate(given) if callable(given) else given, dtype=np.float64)
    if values.shape not in ((), dofs.shape, (units,)):
        raise ValueError(
            f"values has the shape {values.shape}. Give one number, one for each of the {len(dofs)} fixed "
            f"dofs, or one for each of the space's {units}."
        )
    on_whole_space = callable(given) or values.shape not in ((), dofs.shape)
    if on_whole_space:
        values = values[dofs]
    if not np.isfinite(values).all():
        raise ValueError("values holds NaN or infinity at a fixed dof. Give finite values.")
    return np.broadcast_to(values, dofs.shape).copy()


def _on_boundary(space: Any, boundary: Part | Sequence[Part] | None) -> np.ndarray:
    if not hasattr(space, "boundary_dofs"):
        raise ValueError(f"A {type(space).__name__} has no boundary. Pass an FESpace, or name the dofs.")
    if boundary is None or isinstance(boundary, str) or callable(boundary):
        return space.boundary_dofs(boundary)
    return np.unique(np.concatenate([np.zeros(0, int), *(space.boundary_dofs(part) for part in boundary)]))


def _checked_dofs(dofs: ArrayLike, units: int) -> np.ndarray:
    dofs = np.atleast_1d(dofs)
    if dofs.dtype == bool and dofs.shape == (units,):
        dofs = np.flatnonzero(dofs)
    if not dofs.size:
        raise ValueError("There is no dof to fix. Name a boundary that the space has, or pass dofs.")
    if dofs.ndim != 1 or dofs.dtype.kind not in "iu" or dofs.min() < 0 or dofs.max() >= units:
        raise ValueError(f"dofs must be whole numbers from 0 to {units - 1}, or a mask of {units} values.")
    if len(np.unique(dofs)) < len(dofs):
        raise ValueError("dofs names a dof twice. Give each once.")
    return dofs.astype(np.int64)
