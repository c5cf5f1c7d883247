"""Drawing and solving a problem's samples in one process."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fem._seeds import generators
from fem.checks import integer, real_array
from fem.mesh import Mesh
from fem.space import FESpace


class Sampler:
    """The part of a `Problem` that workers run and the cache fingerprints: its settings, draws and solver."""

    _revision: ClassVar[int] = 1  # raise this when a released problem's samples change, to retire caches
    _block: ClassVar[int] = 16  # samples that are solved and stored together
    _parameters: ClassVar[int | None] = None  # how many numbers an input is, if it is not a function

    def __init__(self, mesh: Mesh | None = None) -> None:
        if mesh is not None and not isinstance(mesh, Mesh):
            raise ValueError(
                f"{type(self).__name__} takes a Mesh, such as space.mesh or Mesh.read(path), "
                f"not a {type(mesh).__name__}."
            )
        self.mesh = self.default_mesh() if mesh is None else mesh

    @classmethod
    def default_mesh(cls) -> Mesh:
        """The mesh used when none is given."""
        raise ValueError(f"{cls.__name__} has no default mesh. Pass one: {cls.__name__}(mesh).")

    @cached_property
    def output_space(self) -> FESpace:
        """The space of the outputs."""
        return FESpace(self.mesh)

    @cached_property
    def input_space(self) -> FESpace | None:
        """The space of the inputs, or `None` if they are plain parameters."""
        if self._parameters is not None:
            return None
        space = self.output_space
        plain = space.mesh is self.mesh and (space.degree, space.components, space.bubble) == (1, 1, False)
        return space if plain else FESpace(self.mesh)

    @cached_property
    def _mass(self) -> sparse.csr_array:
        return self.output_space.mass_matrix

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One random input, made with `rng` alone."""
        raise NotImplementedError(f"{type(self).__name__} must define draw(rng) or sample(n, seed).")

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """`n` random inputs, a row each. A larger `n` with the same seed begins with the same rows."""
        return self._inputs(self._draws(seed, range(integer(n, "n", 1))))

    def solve(self, input: ArrayLike) -> np.ndarray:
        """The output for one input, or a row of outputs for each row of inputs.

        Raises:
            RuntimeError: if the solver does not converge.
        """
        values = real_array(input, "The input").astype(float, copy=False)
        rows = np.atleast_2d(values)
        widths = self._widths()
        if rows.ndim != 2 or not len(rows) or rows.shape[1] not in widths:
            raise ValueError(
                f"{type(self).__name__} takes an input of shape ({widths[0]},), or several of shape "
                f"(samples, {widths[0]}), but received shape {values.shape}."
            )
        if not np.isfinite(rows).all():
            raise ValueError("The input holds NaN or infinity. Pass finite values.")
        starts = range(0, len(rows), self._block)
        outputs = np.vstack([self._solve_rows(rows[start : start + self._block]) for start in starts])
        if not np.isfinite(outputs).all():
            raise RuntimeError(f"{type(self).__name__} did not converge: its output holds NaN or infinity.")
        return outputs if values.ndim == 2 else outputs[0]

    def _widths(self) -> tuple[int, ...]:
        """The lengths of input that `solve` takes."""
        space = self.input_space
        return (self._parameters or 1,) if space is None else (space.dim,)

    def _draws(self, seed: int, indices: range) -> np.ndarray:
        return np.array([np.atleast_1d(self.draw(rng)) for rng in generators(seed, indices)], dtype=float)

    def _inputs(self, draws: np.ndarray) -> np.ndarray:
        """The part of the draws that a dataset records."""
        return draws

    def _solve_rows(self, inputs: np.ndarray) -> np.ndarray:
        """Solve a block at once. No row's rounding may depend on the others."""
        return np.array([self._solve(row) for row in inputs])

    def _solve(self, input: np.ndarray, /) -> np.ndarray:
        raise NotImplementedError(f"{type(self).__name__} must define solve(input).")

    def __getstate__(self) -> dict[str, Any]:
        """The settings: every attribute that was assigned, and none that can be derived again."""
        assigned = self.__dict__.get("_assigned", ())
        return {
            name: value
            for name, value in self.__dict__.items()
            if name in assigned or not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __setattr__(self, name: str, value: Any) -> None:
        settings = self.__getstate__()
        for derived in self.__dict__.keys() - settings.keys():
            del self.__dict__[derived]
        self.__dict__["_assigned"] = tuple(sorted({*settings.get("_assigned", ()), name}))
        super().__setattr__(name, value)
