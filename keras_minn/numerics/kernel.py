"""Kernel regression, with the kernel

    k(x, y) = correlation(|rates (x - y)|) (1 + sum(factors x y)) + linear x.y + 1.

The product with a linear kernel suits outputs that are proportional to some inputs, such as loads.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

# A Matern correlation is a polynomial in r, given here from its constant on, times exp(-r).
MATERN = {"matern 3/2": (1, 1), "matern 5/2": (1, 1, 1 / 3), "matern 9/2": (1, 1, 3 / 7, 2 / 21, 1 / 105)}
CORRELATIONS = (*MATERN, "squared exponential", "rational quadratic")


def correlation(name: str, squares: Any, ops: Any = np) -> Any:
    """Of squared distances. `ops` is NumPy, or another module with its `sqrt` and `exp`."""
    if name == "rational quadratic":
        return _polynomial((0, 0, 0, 1), 1 / (1 + squares / 6))
    if name not in MATERN:
        return ops.exp(-0.5 * squares)
    r = ops.sqrt(squares)
    return _polynomial(MATERN[name], r) * ops.exp(-r)


def correlation_slope(name: str, squares: np.ndarray) -> np.ndarray:
    """The derivative of `correlation` by the squared distance."""
    if name == "rational quadratic":
        return -0.5 * correlation(name, squares) / (1 + squares / 6)
    if name not in MATERN:
        return -0.5 * np.exp(-0.5 * squares)
    own, r = np.array(MATERN[name]), np.sqrt(squares)
    derived = np.r_[own[1:] * np.arange(1, len(own)), 0]
    return _polynomial((derived - own)[1:] / 2, r) * np.exp(-r)


def kernel_sum(x: Any, name: str, fitted: dict[str, np.ndarray], ops: Any = np) -> Any:
    """The prediction from the arrays of `Kernel.fit`. Its terms nearly cancel, so `x` must be float64."""
    scaled, centres = x * fitted["rates"], fitted["centres"]
    squares = ops.sum(scaled * scaled, axis=1, keepdims=True) + (centres**2).sum(axis=1) + scaled @ (-2 * centres.T)
    matrix = correlation(name, ops.maximum(squares, np.float64(1e-30)), ops)  # the root has no slope at 0
    if "factors" in fitted:
        matrix = matrix * (1 + x @ fitted["factors"])
    return matrix @ fitted["amounts"] + x @ fitted["slopes"] + fitted["offset"]


@dataclass(frozen=True, eq=False)
class Kernel:
    """The formula above. The `nugget` is added to the diagonal of its matrix, as the penalty of a ridge."""

    name: str
    rates: np.ndarray
    factors: np.ndarray
    linear: float
    nugget: float

    def terms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Between all rows of `x`: squared distances, correlations, the linear factor and the linear term."""
        squares = cdist(x * self.rates, x * self.rates, "sqeuclidean")
        return squares, correlation(self.name, squares), 1 + (x * self.factors) @ x.T, self.linear * (x @ x.T)

    def inverse_root(self, matrix: np.ndarray) -> np.ndarray:
        """The inverse Cholesky factor of `matrix` with the nugget, or a larger one if rounding needs that."""
        for growth in np.logspace(0, 12, 13):
            root, failed = scipy.linalg.lapack.dpotrf(matrix + growth * self.nugget * np.eye(len(matrix)), lower=True)
            if not failed:
                return scipy.linalg.lapack.dtrtri(root, lower=True)[0]
        raise np.linalg.LinAlgError("the kernel matrix is not positive definite")

    def fit(self, x: np.ndarray, y: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The arrays for `kernel_sum`, and each sample's residual under the fit to all the others."""
        _, correlations, factor, trend = self.terms(x)
        root = self.inverse_root(correlations * factor + trend + 1)
        amounts = root.T @ (root @ y)
        fitted = {"rates": self.rates, "centres": x * self.rates, "amounts": amounts}
        fitted |= {"slopes": self.linear * x.T @ amounts, "offset": amounts.sum(axis=0)}
        if self.factors.any():
            fitted["factors"] = (x * self.factors).T
        return fitted, amounts / np.einsum("ij,ij->j", root, root)[:, None]


def _polynomial(coefficients: Any, r: Any) -> Any:
    total = float(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * r + float(coefficient)
    return total
