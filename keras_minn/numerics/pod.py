"""Proper orthogonal decomposition in the inner product of a mass matrix."""

import copy
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy import sparse

ROUNDING = 1e-13  # share of the energy below which a mode is noise of the eigenvalue solver
_TALL = 1.5  # with more snapshots than this for each node, a QR decomposition first repays its cost


class POD:
    """The few functions that best span some snapshots: `u = mean + coefficients @ modes`, nearly.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> snapshots = np.array([[1.0], [2.0], [4.0]]) * V.nodes.T
    >>> basis = minn.POD(V, snapshots)
    >>> len(basis), np.allclose(basis.decode(basis.encode(snapshots)), snapshots)
    (1, True)

    Args:
        space: the snapshots' `FESpace`, its mass matrix, or None for the plain dot product.
        snapshots: `(samples, space.dim)`.
        modes: the most modes to keep. Snapshots of lower rank give fewer.
        tolerance: keep the fewest modes that miss at most this share of the variation, in the L2 norm.

    Attributes:
        mean: the snapshots' mean.
        modes: `(len(self), space.dim)`, orthonormal in the mass matrix, strongest first.
        deviations: the standard deviation of each coefficient over the snapshots.
    """

    def __init__(self, space: Any, snapshots: ArrayLike, modes: int | None = None, tolerance: float = 0.0) -> None:
        self.space = space
        snapshots = np.asarray(snapshots)
        mass = _mass_matrix(space, snapshots.shape[-1])
        _check(snapshots, mass.shape[0], modes, tolerance)
        self.mean = snapshots.mean(axis=0, dtype=np.float64)
        centred = snapshots - self.mean
        if len(centred) > _TALL * centred.shape[1]:
            centred = np.linalg.qr(centred, mode="r")  # fewer rows, the same covariance
        weighted = (mass @ centred.T).T
        energies, vectors = scipy.linalg.eigh(centred @ weighted.T, driver="evd")
        energies = energies[::-1].clip(0)
        vectors = vectors[:, ::-1]
        count = _modes_needed(energies, modes, tolerance)
        found = (vectors[:, :count] / np.sqrt(energies[:count])).T @ centred
        duals = (mass @ found.T).T
        # Faint modes are orthogonal only roughly; one Cholesky step repairs that and keeps their order.
        repair = np.linalg.inv(np.linalg.cholesky(found @ duals.T))
        self.modes = repair @ found
        self._duals = (mass @ self.modes.T).T
        self.deviations = np.sqrt(energies[:count] / len(snapshots))

    def __len__(self) -> int:
        return len(self.modes)

    def first(self, count: int) -> Self:
        """Return the basis of the strongest `count` modes."""
        part = copy.copy(self)
        part.modes = self.modes[:count]
        part._duals = self._duals[:count]
        part.deviations = self.deviations[:count]
        return part

    def encode(self, u: ArrayLike) -> np.ndarray:
        """Return the coefficients of the L2 projection of `u`."""
        return (np.asarray(u) - self.mean) @ self._duals.T

    def decode(self, coefficients: ArrayLike) -> np.ndarray:
        """Return the function with these coefficients."""
        return self.mean + np.asarray(coefficients) @ self.modes


def _mass_matrix(space: Any, dim: int) -> sparse.csr_array:
    if space is None:
        return sparse.eye_array(dim, format="csr")
    return space if sparse.issparse(space) else space.mass_matrix


def _check(snapshots: np.ndarray, dim: int, modes: int | None, tolerance: float) -> None:
    if snapshots.ndim != 2 or snapshots.shape[1] != dim or not len(snapshots):
        raise ValueError(f"Expected snapshots of shape (samples, {dim}). Received: {snapshots.shape}")
    if not np.isfinite(snapshots).all():
        raise ValueError("The snapshots hold NaN or infinity. Leave out those samples.")
    valid_modes = modes is None or (isinstance(modes, int | np.integer) and modes >= 1)
    if not valid_modes or not 0 <= tolerance < 1:
        raise ValueError(f"modes must be at least 1, and tolerance in [0, 1). Received: {modes=}, {tolerance=}")


def _modes_needed(energies: np.ndarray, most: int | None, tolerance: float) -> int:
    """Count the modes to keep, from their `energies` in falling order."""
    missed_without = np.cumsum(energies[::-1])[::-1]  # each mode and all after it
    total = missed_without[0]
    needed = missed_without > tolerance**2 * total
    above_noise = energies > ROUNDING * total
    return int(np.count_nonzero((needed & above_noise)[:most]))
