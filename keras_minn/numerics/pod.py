"""Proper orthogonal decomposition in the inner product of a mass matrix."""

import copy
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy import sparse

_ROUNDING = 1e-13  # share of the energy below which a mode is noise of the eigenvalue solver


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
        mass = sparse.eye_array(snapshots.shape[-1], format="csr") if space is None else space
        mass = mass if sparse.issparse(mass) else mass.mass_matrix
        if snapshots.ndim != 2 or snapshots.shape[1] != mass.shape[0] or not len(snapshots):
            raise ValueError(f"Expected snapshots of shape (samples, {mass.shape[0]}). Received: {snapshots.shape}")
        if not np.isfinite(snapshots).all():
            raise ValueError("The snapshots hold NaN or infinity. Leave out those samples.")
        if (modes is not None and (not isinstance(modes, int | np.integer) or modes < 1)) or not 0 <= tolerance < 1:
            raise ValueError(f"modes must be at least 1, and tolerance in [0, 1). Received: {modes=}, {tolerance=}")
        self.mean = snapshots.mean(axis=0, dtype=np.float64)
        centred = snapshots - self.mean
        if len(centred) > 1.5 * centred.shape[1]:
            centred = np.linalg.qr(centred, mode="r")  # fewer rows, the same covariance
        weighted = (mass @ centred.T).T
        energies, vectors = scipy.linalg.eigh(centred @ weighted.T, driver="evd")
        energies, vectors = energies[::-1].clip(0), vectors[:, ::-1]
        missed = np.cumsum(energies[::-1])[::-1]
        count = np.count_nonzero(((missed > tolerance**2 * missed[0]) & (energies > _ROUNDING * missed[0]))[:modes])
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
        """The basis of the strongest `count` modes."""
        part = copy.copy(self)
        part.modes, part._duals, part.deviations = self.modes[:count], self._duals[:count], self.deviations[:count]
        return part

    def encode(self, u: ArrayLike) -> np.ndarray:
        """The coefficients of the L2 projection of `u`."""
        return (np.asarray(u) - self.mean) @ self._duals.T

    def decode(self, coefficients: ArrayLike) -> np.ndarray:
        """The function with these coefficients."""
        return self.mean + np.asarray(coefficients) @ self.modes
