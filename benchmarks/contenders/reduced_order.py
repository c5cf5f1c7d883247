"""Fit EZyRB, SMT and scikit-learn to parameters and snapshots, and save their test predictions, times and rates.

    python -m benchmarks.contenders.reduced_order DATA OUT

EZyRB and SMT each get the best of several settings, chosen on a fifth of the training samples, and then all of them.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import ezyrb
import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from smt.surrogate_models import KRG

from benchmarks.contenders.gaussian_process import by_gaussian_process

Predict = Callable[[np.ndarray], np.ndarray]
Fit = Callable[[np.ndarray, np.ndarray], Predict]
MODES = 20  # for SMT, which fits a model to each


def by_ezyrb(approximation: Callable, x: np.ndarray, y: np.ndarray) -> Predict:
    return ezyrb.ReducedOrderModel(ezyrb.Database(x, y), ezyrb.POD(), approximation()).fit().predict


def by_smt(correlation: str, x: np.ndarray, y: np.ndarray) -> Predict:
    mean = y.mean(axis=0)
    modes, models = np.linalg.svd(y - mean, full_matrices=False)[2][:MODES], []
    for coefficients in modes @ (y - mean).T:
        models.append(KRG(corr=correlation, n_start=1, hyper_opt="Cobyla", print_global=False))
        models[-1].set_training_values(x, coefficients)
        models[-1].train()
    return lambda queries: mean + np.hstack([model.predict_values(queries) for model in models]) @ modes


def settings(parameters: int) -> dict[str, list[Fit]]:
    splines = [partial(ezyrb.RBF, kernel) for kernel in ("linear", "thin_plate_spline", "cubic", "quintic")]
    kernels = (ConstantKernel() * Matern(np.ones(parameters), nu=nu) for nu in (2.5, np.inf))
    processes = [partial(ezyrb.GPR, kernel, optimization_restart=2) for kernel in kernels]
    return {
        "EZyRB": [partial(by_ezyrb, each) for each in splines + processes],
        "SMT": [partial(by_smt, correlation) for correlation in ("squar_exp", "matern52")],
    }


def best(fits: list[Fit], x: np.ndarray, y: np.ndarray) -> Predict:
    """With the parameters scaled to a unit box, and their logarithms where they are positive and that helps."""
    held = np.random.default_rng(0).permutation(len(x)) < len(x) // 5

    def scaled(fit: Fit, logarithms: bool, rows: np.ndarray) -> Predict:
        def taken(values: np.ndarray) -> np.ndarray:
            return np.log(values, out=values.copy(), where=logarithms & (x > 0).all(axis=0))

        low, span = taken(x).min(axis=0), np.ptp(taken(x), axis=0)
        predict = fit((taken(x[rows]) - low) / span, y[rows])
        return lambda queries: predict((taken(queries) - low) / span)

    def error(option: tuple[Fit, bool]) -> float:
        try:
            differences = scaled(*option, ~held)(x[held]) - y[held]
        except (ValueError, np.linalg.LinAlgError):  # too few samples for a spline's polynomial
            return np.inf
        return float(np.mean(np.linalg.norm(differences, axis=1) / np.linalg.norm(y[held], axis=1)))

    options = product(fits, {False, bool((x > 0).all(axis=0).any())})
    return scaled(*min(options, key=error), np.ones(len(x), bool))


def main() -> None:
    warnings.simplefilter("ignore")
    with np.load(sys.argv[1]) as arrays:
        x, y = (arrays[name].reshape(len(arrays[name]), -1).astype(float) for name in ("inputs", "outputs"))
        train, test = arrays["train"], arrays["test"]
    results, many = {}, np.resize(x[test], (256, x.shape[1]))
    peers: dict[str, Fit] = {name: partial(best, fits) for name, fits in settings(x.shape[1]).items()}
    peers["scikit-learn"] = partial(by_gaussian_process, logarithms=False)
    peers["scikit-learn on logarithms"] = partial(by_gaussian_process, logarithms=True)
    for name, fit in peers.items():
        started = time.perf_counter()
        predict = fit(x[train], y[train])
        fitted = time.perf_counter()
        predict(many)
        results[f"{name} cost"] = fitted - started, len(many) / (time.perf_counter() - fitted)
        results[name] = predict(x[test])
    np.savez(sys.argv[2], **results)


if __name__ == "__main__":
    main()
