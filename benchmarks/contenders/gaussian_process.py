"""scikit-learn's Gaussian process, with a length scale for each parameter, chosen by its marginal likelihood."""

from collections.abc import Callable

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

MODES = 20  # of a field


def by_gaussian_process(x: np.ndarray, y: np.ndarray, logarithms: bool) -> Callable[[np.ndarray], np.ndarray]:
    """With `logarithms` it takes those of each positive parameter, and of the outputs if all are positive."""
    positive = logarithms & (x > 0).all(axis=0)
    takes_outputs = logarithms and (y > 0).all()

    def taken(values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.copy(), where=positive)

    low, span = taken(x).min(axis=0), np.ptp(taken(x), axis=0)
    targets = np.log(y) if takes_outputs else y
    mean = targets.mean(axis=0)
    modes = np.linalg.svd(targets - mean, full_matrices=False)[2][:MODES]
    kernel = ConstantKernel() * Matern(np.ones(x.shape[1]), nu=2.5) + WhiteKernel(1e-6, (1e-12, 1))
    process = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0)
    process.fit((taken(x) - low) / span, (targets - mean) @ modes.T)

    def predict(queries: np.ndarray) -> np.ndarray:
        found = mean + process.predict((taken(queries) - low) / span).reshape(len(queries), -1) @ modes
        return np.exp(found) if takes_outputs else found

    return predict
