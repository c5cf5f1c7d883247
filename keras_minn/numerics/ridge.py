"""Ridge regression: `y = x @ slopes + offset`, minimising the squared error plus a penalty times `|slopes|^2`."""

import numpy as np
import scipy.linalg

# Relative to the largest eigenvalue of the inputs' Gram matrix, so free of units. The least is near its rounding.
PENALTIES = np.logspace(-13, 1, 29)
_LEAST_DIVISOR = 1e-14  # a sample that is fitted exactly has a leverage of one, up to rounding


class Ridge:
    """The fits for every penalty, from one decomposition. Penalties are relative, as in `PENALTIES`."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self._x_mean = x.mean(axis=0)
        self._y_mean = y.mean(axis=0, dtype=np.float64)
        x = x - self._x_mean
        self._y = y - self._y_mean
        if len(x) < x.shape[1]:
            squares, self._left = scipy.linalg.eigh(x @ x.T, driver="evd")
        else:
            self._left, values, _ = scipy.linalg.svd(x, full_matrices=False)
            squares = values**2
        self._squares = squares.clip(0)
        self._largest = squares.max(initial=0) or 1.0
        self._right = x.T @ self._left
        self._projected = self._left.T @ self._y

    def solve(self, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes and the offset."""
        slopes = (self._right * self._inverse(penalty)) @ self._projected
        return slopes, self._y_mean - self._x_mean @ slopes

    def predict(self, x: np.ndarray, penalty: float) -> np.ndarray:
        return self._y_mean + ((x - self._x_mean) @ self._right * self._inverse(penalty)) @ self._projected

    def left_out(self, penalty: float) -> np.ndarray:
        """Return each sample's residual under the fit to all the others."""
        shrink = self._squares * self._inverse(penalty)
        leverages = 1 / len(self._y) + self._left**2 @ shrink
        residuals = self._y - (self._left * shrink) @ self._projected
        return residuals / (1 - leverages).clip(_LEAST_DIVISOR)[:, None]

    def best_penalty(self, sizes: np.ndarray | float = 1.0) -> float:
        """Return the penalty with the least leave-one-out error, relative to each sample's size."""

        def error(penalty: float) -> float:
            return float(np.mean(np.linalg.norm(self.left_out(penalty), axis=1) / sizes))

        return min(PENALTIES, key=error)

    def _inverse(self, penalty: float) -> np.ndarray:
        return 1 / (self._squares + penalty * self._largest)
