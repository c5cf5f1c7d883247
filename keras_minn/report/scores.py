"""Errors, and the two plain predictors that a surrogate has to beat."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from fem import Dataset, FESpace

Error = Callable[[np.ndarray, np.ndarray], np.ndarray]

_PENALTIES = np.logspace(-12, 1, 27)  # relative to the largest eigenvalue, so free of units


def relative_l2(space: FESpace, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """``|truth - prediction| / |truth|`` for each sample, in the L2 norm of `space`."""
    truth = np.asarray(truth, dtype=np.float64)
    return norms(space, truth - prediction) / norms(space, truth)


def norms(space: FESpace, u: np.ndarray) -> np.ndarray:
    """The L2 norm of each row. Unlike `space.norm` it takes the NaN of a diverged model, which deserves a report."""
    return np.sqrt(np.einsum("ij,ji->i", u, space.mass_matrix @ u.T))


def mean_error(train: Dataset, test: Dataset, error: Error) -> float:
    """The test error of always answering with the mean training output."""
    mean = train.outputs.mean(axis=0, dtype=np.float64)
    return float(np.mean(error(test.outputs, np.broadcast_to(mean, test.outputs.shape))))


def ridge_error(train: Dataset, test: Dataset, seed: int = 0) -> float:
    """The relative L2 test error of ridge regression, its penalty tuned on a fifth of `train`."""
    x, y = np.asarray(train.inputs, np.float64), np.asarray(train.outputs, np.float64)
    # Plain parameters each have their own unit; the nodes of a field share one.
    scale = x.std(axis=0) if train.input_space is None else np.ones(x.shape[1])
    scale[(scale == 0) | (np.ptp(x, axis=0) == 0)] = 1
    x = x / scale
    held, kept = np.split(np.random.default_rng(seed).permutation(len(x)), [max(1, len(x) // 5)])
    space = train.output_space
    ridge = _ridge(x[kept], y[kept], x[held])
    penalty = min(_PENALTIES, key=lambda penalty: relative_l2(space, y[held], ridge(penalty)).mean())
    return float(relative_l2(space, test.outputs, _ridge(x, y, test.inputs / scale)(penalty)).mean())


def _ridge(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> Callable[[float], np.ndarray]:
    """The predictions at `queries` as a function of the penalty, from one eigendecomposition."""
    x_mean, y_mean = x.mean(axis=0), y.mean(axis=0)
    x, y, queries = x - x_mean, y - y_mean, queries - x_mean
    # Take the smaller of the two Gram matrices.
    if len(x) < x.shape[1]:
        values, vectors = scipy.linalg.eigh(x @ x.T, driver="evd")
        left, right = (queries @ x.T) @ vectors, vectors.T @ y
    else:
        values, vectors = scipy.linalg.eigh(x.T @ x, driver="evd")
        left, right = queries @ vectors, vectors.T @ (x.T @ y)
    largest = values[-1] if values[-1] > 0 else 1.0
    return lambda penalty: y_mean + (left / (values.clip(0) + penalty * largest)) @ right
