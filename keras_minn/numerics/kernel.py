"""Kernel regression, with the kernel

    k(x, y) = correlation(|rates (x - y)|) (1 + sum(factors x y)) + linear x.y + 1.

The product with a linear kernel suits outputs that are proportional to some inputs, such as loads.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

# A Matern correlation is a polynomial in r, given here from its constant on, times exp(-r).
MATERN = {"matern 3/2": (1, 1), "matern 5/2": (1, 1, 1 / 3), "matern 9/2": (1, 1, 3 / 7, 2 / 21, 1 / 105)}
CORRELATIONS = (*MATERN, "squared exponential", "rational quadratic")
_LEAST_SQUARE = np.float64(1e-30)  # of a distance, since the root has no slope at 0
_NUGGET_GROWTHS = np.logspace(0, 12, 13)  # factors that are tried in turn, until a matrix is positive definite


def correlation(name: str, squares: Any, ops: Any = np) -> Any:
    """Return the correlation at these squared distances. `ops` is NumPy, or a module with its `sqrt` and `exp`."""
    if name == "rational quadratic":
        return _polynomial((0, 0, 0, 1), 1 / (1 + squares / 6))
    if name not in MATERN:
        return ops.exp(-0.5 * squares)
    r = ops.sqrt(squares)
    return _polynomial(MATERN[name], r) * ops.exp(-r)


def correlation_slope(name: str, squares: np.ndarray) -> np.ndarray:
    """Return the derivative of `correlation` by the squared distance."""
    if name == "rational quadratic":
        return -0.5 * correlation(name, squares) / (1 + squares / 6)
    if name not in MATERN:
        return -0.5 * np.exp(-0.5 * squares)
    # The slope of p(r) exp(-r) by r^2 is (p' - p) exp(-r) / 2r, and p' - p has no constant term.
    polynomial = np.array(MATERN[name])
    derivative = np.r_[polynomial[1:] * np.arange(1, len(polynomial)), 0]
    r = np.sqrt(squares)
    return _polynomial((derivative - polynomial)[1:] / 2, r) * np.exp(-r)


def kernel_sum(x: Any, name: str, fitted: dict[str, np.ndarray], ops: Any = np) -> Any:
    """Return the prediction from the arrays of `Kernel.fit`. Its terms nearly cancel, so `x` must be float64."""
    scaled = x * fitted["rates"]
    centres = fitted["centres"]
    squares = ops.sum(scaled * scaled, axis=1, keepdims=True) + (centres**2).sum(axis=1) + scaled @ (-2 * centres.T)
    matrix = correlation(name, ops.maximum(squares, _LEAST_SQUARE), ops)
    if "factors" in fitted:
        matrix = matrix * (1 + x @ fitted["factors"])
    return matrix @ fitted["amounts"] + x @ fitted["slopes"] + fitted["offset"]


class Terms(NamedTuple):
    """The parts of the kernel's formula, each between all pairs of samples."""

    squares: np.ndarray  # of the scaled distances
    correlations: np.ndarray
    factor: np.ndarray  # the linear kernel that multiplies the correlations
    trend: np.ndarray  # the linear kernel that is added

    def matrix(self) -> np.ndarray:
        return self.correlations * self.factor + self.trend + 1


@dataclass(frozen=True, eq=False)
class Kernel:
    """A kernel of the formula above. The `nugget` is added to its matrix's diagonal, as the penalty of a ridge."""

    name: str
    rates: np.ndarray
    factors: np.ndarray
    linear: float
    nugget: float

    def terms(self, x: np.ndarray) -> Terms:
        """Return the parts of the kernel between all rows of `x`."""
        scaled = x * self.rates
        squares = cdist(scaled, scaled, "sqeuclidean")
        factor = 1 + (x * self.factors) @ x.T
        trend = self.linear * (x @ x.T)
        return Terms(squares, correlation(self.name, squares), factor, trend)

    def inverse_root(self, matrix: np.ndarray) -> np.ndarray:
        """Return the inverse Cholesky factor of `matrix` with the nugget, or a larger one if rounding needs that."""
        for growth in _NUGGET_GROWTHS:
            penalised = matrix + growth * self.nugget * np.eye(len(matrix))
            root, failed = scipy.linalg.lapack.dpotrf(penalised, lower=True)
            if not failed:
                return scipy.linalg.lapack.dtrtri(root, lower=True)[0]
        raise np.linalg.LinAlgError("the kernel matrix is not positive definite")

    def fit(self, x: np.ndarray, y: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the arrays for `kernel_sum`, and each sample's residual under the fit to all the others."""
        root = self.inverse_root(self.terms(x).matrix())
        amounts = root.T @ (root @ y)
        fitted = {
            "rates": self.rates,
            "centres": x * self.rates,
            "amounts": amounts,
            "slopes": self.linear * x.T @ amounts,
            "offset": amounts.sum(axis=0),
        }
        if self.factors.any():
            fitted["factors"] = (x * self.factors).T
        inverse_diagonal = np.einsum("ij,ij->j", root, root)
        return fitted, amounts / inverse_diagonal[:, None]


def _polynomial(coefficients: Any, r: Any) -> Any:
    """Evaluate by Horner's rule. The coefficients start with the constant."""
    total = float(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * r + float(coefficient)
    return total
