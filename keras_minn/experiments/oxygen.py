"""The paper's study: how the hypoxic share Q of a tissue depends on the density lambda of its vessels."""

import math
import pickle
import time
import timeit
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from scipy.stats import linregress
from tqdm import tqdm

import fem

from ..uq import Estimate, monte_carlo

LEVEL = 0.99  # of the confidence bands
SPEED_UP = 10  # asked of the automatic surrogate, over the solver
_LARGEST_BATCH = 250  # samples that a worker draws at once


@dataclass(frozen=True)
class Plan:
    """How many values of lambda and samples of each, and likewise for the check against the solver."""

    densities: int
    samples: int
    checked: tuple[float, ...]
    solves: int
    corrections: int = 32  # solves that correct the estimate at each lambda


FULL = Plan(densities=100, samples=1000, checked=(1, 3, 5.5, 8, 10), solves=500)
QUICK = Plan(densities=10, samples=100, checked=(1, 5.5, 10), solves=50, corrections=16)


@dataclass(frozen=True)
class Study:
    """For each of `densities`, a row of the surrogate's samples of Q and one of their `corrections`."""

    densities: np.ndarray
    q: np.ndarray
    corrections: np.ndarray
    report: dict[str, Any]

    def save(self, path: Path) -> None:
        np.savez_compressed(path, densities=self.densities, q=self.q, corrections=self.corrections)


def problem_of(folder: Path) -> Any:
    """Return the oxygen problem that a result folder's model was trained on, recognised by solving a test sample."""
    test = fem.Dataset.load(folder / "test.npz")
    refusal = ValueError(f"{folder} is no surrogate of the oxygen problem; make one with `keras-minn run oxygen`")
    try:
        problem = fem.problems.OxygenTransfer(test.output_space.mesh)
        solution = problem.solve(test.inputs[0])
    except (ValueError, RuntimeError) as error:
        raise refusal from error
    if solution.shape != test.outputs[0].shape or not np.allclose(solution, test.outputs[0], atol=1e-4):
        raise refusal
    return problem


def wanted_rate(jobs: int) -> float:
    """Return the predictions a second that are `SPEED_UP` times what `jobs` processes solve on this machine."""
    problem = fem.problems.OxygenTransfer()
    inputs = problem.sample(32)
    seconds = min(timeit.repeat(lambda: problem.solve(inputs), number=1, repeat=4))
    return round(SPEED_UP * joblib.effective_n_jobs(jobs) * len(inputs) / seconds)


class _Estimator:
    """Estimates of Q at one density of vessels, through the surrogate or through the solver.

    Attributes:
        predicting: the seconds spent in the surrogate itself.
    """

    def __init__(self, problem: Any, model: Callable, jobs: int) -> None:
        self.workers = joblib.effective_n_jobs(jobs)
        self.predicting = 0.0
        self._quantity = problem.hypoxic_fraction
        self._parcel = pickle.dumps(problem)
        self._model = model
        self._jobs = jobs

    def by_surrogate(self, density: float, n: int, seed: int, **options: Any) -> Estimate:
        sampler = partial(_inputs, self._parcel, density)
        return self._estimate(sampler, self._forward, self._quantity, n, seed=seed, **options)

    def corrected(self, density: float, plan: Plan, seed: int) -> Estimate:
        """Estimate by the surrogate, and correct its bias by a few solves."""
        solver = partial(_solve, self._parcel)
        return self.by_surrogate(density, plan.samples, seed, solver=solver, solves=plan.corrections)

    def by_solver(self, density: float, n: int, seed: int) -> Estimate:
        """Solve every sample. The values are pairs of Q and the seconds of its solve."""
        return self._estimate(partial(_timed_solves, self._parcel, density), np.asarray, np.asarray, n, seed=seed)

    def warm_up(self) -> None:
        """Start the workers and compile, which would otherwise be charged to whichever side came first."""
        self.by_solver(1, 2 * self.workers, 0)
        self.by_surrogate(1, 2 * self.workers, 0)
        self.predicting = 0.0

    def _forward(self, inputs: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        outputs = self._model(inputs)
        self.predicting += time.perf_counter() - start
        return outputs

    def _estimate(self, sampler: Callable, network: Callable, quantity: Callable, n: int, **options: Any) -> Estimate:
        waves = math.ceil(n / (_LARGEST_BATCH * self.workers))
        size = math.ceil(n / (waves * self.workers))  # so that every worker has the same share
        return monte_carlo(sampler, network, quantity, n, batch_size=size, jobs=self._jobs, progress=False, **options)


@dataclass(frozen=True)
class _Check:
    """The surrogate against the solver at one density, and the seconds that a sample costs the solver's side."""

    comparison: dict[str, Any]
    per_sample: float  # with drawing its inputs
    per_solve: float


def _check(estimator: _Estimator, density: float, plan: Plan, seed: int, shared_seed: int) -> _Check:
    corrected = estimator.corrected(density, plan, seed)
    start = time.perf_counter()
    truth, solving = estimator.by_solver(density, plan.solves, shared_seed).values.T
    per_sample = (time.perf_counter() - start) / plan.solves
    same_inputs = estimator.by_surrogate(density, plan.solves, shared_seed)
    comparison = _compare(density, same_inputs, Estimate(truth), corrected)
    return _Check(comparison, per_sample, solving.mean() / estimator.workers)


def run_study(
    problem: Any, model: Callable, trained: dict[str, Any], plan: Plan, *, seed: int, jobs: int, progress: bool
) -> Study:
    """Sample Q through `model`, whose report is `trained`. The solver of `problem` corrects and checks it."""
    estimator = _Estimator(problem, model, jobs)
    estimator.warm_up()
    densities = np.linspace(1, 10, plan.densities)
    seed_count = plan.densities + 2 * len(plan.checked)
    seeds = iter(np.random.default_rng(seed).choice(2**31 - 1, seed_count, replace=False))
    bar = partial(tqdm, unit="lambda", disable=not progress)

    start = time.perf_counter()
    estimates = [estimator.corrected(value, plan, next(seeds)) for value in bar(densities, "surrogate")]
    seconds = time.perf_counter() - start
    predicting = estimator.predicting

    checks = [_check(estimator, value, plan, next(seeds), next(seeds)) for value in bar(plan.checked, "solver")]
    per_sample = np.interp(densities, plan.checked, [check.per_sample for check in checks]).mean()
    per_solve = np.interp(densities, plan.checked, [check.per_solve for check in checks]).mean()

    means = np.array([each.mean for each in estimates])
    samples = plan.densities * plan.samples
    training_data = trained["train_samples"] * per_sample
    report = {
        "seed": seed,
        "samples": samples,
        "correcting_solves": plan.densities * plan.corrections,
        "nodes": problem.output_space.dim,
        "surrogate_test_error": trained["test_error"],
        "surrogate": trained.get("chosen") or trained.get("model"),
        "line": fit_line(densities, means),
        "times": {
            "workers": estimator.workers,
            "surrogate": seconds,
            "predicting": predicting,
            "training": trained["seconds"],
            "training_data_extrapolated": training_data,
            "surrogate_with_training": seconds + trained["seconds"] + training_data,
            "solver_extrapolated": samples * per_sample,
            "solving_extrapolated": samples * per_solve,
            "timed_solves": plan.solves * len(plan.checked),
        },
        "level": LEVEL,
        "checks": [check.comparison for check in checks],
        "lambda": densities,
        "mean": means,
        "band": [each.band(LEVEL) for each in estimates],
    }
    q = np.array([each.values for each in estimates])
    corrections = np.array([each.corrections for each in estimates])
    return Study(densities, q, corrections, report)


def fit_line(densities: np.ndarray, means: np.ndarray) -> dict[str, float] | None:
    """Fit a line to the logarithms of the positive `means`. Return None if under three are positive."""
    used = means > 0
    if used.sum() < 3 or np.ptp(means[used]) == 0:
        return None
    line = linregress(densities[used], np.log(means[used]))
    return {
        "slope": line.slope,
        "intercept": line.intercept,
        "r_squared": line.rvalue**2,
        "points": used.sum(),
    }


def _compare(density: float, surrogate: Estimate, solver: Estimate, corrected: Estimate) -> dict[str, Any]:
    # The first two saw the same inputs, so the difference shows the surrogate's bias with little sampling noise.
    bias = Estimate(surrogate.values - solver.values)
    return {
        "lambda": density,
        "samples": len(solver.values),
        "surrogate_mean": surrogate.mean,
        "solver_mean": solver.mean,
        "solver_band": solver.band(LEVEL),
        "bias": bias.mean,
        "bias_band": bias.band(LEVEL),
        "corrected_mean": corrected.mean,
        "corrected_band": corrected.band(LEVEL),
    }


@lru_cache(maxsize=1)
def _unpacked(parcel: bytes) -> Any:
    """Return the problem that `_Estimator` sent. It is kept between batches, so that no side repeats its set-up."""
    return pickle.loads(parcel)


def _inputs(parcel: bytes, density: float, n: int, seed: int) -> np.ndarray:
    return _unpacked(parcel).sample(n, seed, density=density).astype(np.float32)


def _solve(parcel: bytes, inputs: np.ndarray) -> np.ndarray:
    return _unpacked(parcel).solve(inputs)


def _timed_solves(parcel: bytes, density: float, n: int, seed: int) -> np.ndarray:
    """Return for each sample Q and the seconds that its solve took."""
    problem = _unpacked(parcel)
    inputs = problem.sample(n, seed, density=density)
    start = time.perf_counter()
    outputs = problem.solve(inputs)
    seconds = (time.perf_counter() - start) / n
    return np.column_stack([problem.hypoxic_fraction(outputs), np.full(n, seconds)])
