"""The paper's study: how the hypoxic share Q of a tissue depends on the density lambda of its vessels."""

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

LEVEL = 0.99
SPEED_UP = 10  # asked of the automatic surrogate, over the solver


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
    """The oxygen problem that a result folder's model was trained on, recognised by solving a test sample."""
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
    """The predictions a second that are `SPEED_UP` times what `jobs` processes solve on this machine."""
    problem = fem.problems.OxygenTransfer()
    inputs = problem.sample(32)
    seconds = min(timeit.repeat(lambda: problem.solve(inputs), number=1, repeat=4))
    return round(SPEED_UP * joblib.effective_n_jobs(jobs) * len(inputs) / seconds)


def run_study(
    problem: Any, model: Callable, trained: dict[str, Any], plan: Plan, *, seed: int, jobs: int, progress: bool
) -> Study:
    """Sample Q through `model`, whose report is `trained`. The solver of `problem` corrects and checks it."""
    workers, parcel, predicting = joblib.effective_n_jobs(jobs), pickle.dumps(problem), []

    def forward(inputs: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        outputs = model(inputs)
        predicting.append(time.perf_counter() - start)
        return outputs

    def estimate(sampler: Callable, network: Callable, quantity: Callable, n: int, **options: Any) -> Estimate:
        waves = -(-n // (250 * workers))
        size = -(-n // (waves * workers))  # so that every worker has the same share
        return monte_carlo(sampler, network, quantity, n, batch_size=size, jobs=jobs, progress=False, **options)

    def by_surrogate(density: float, n: int, seed: int, **options: Any) -> Estimate:
        return estimate(partial(_inputs, parcel, density), forward, problem.hypoxic_fraction, n, seed=seed, **options)

    def by_solver(density: float, n: int, seed: int) -> Estimate:
        return estimate(partial(_timed_solves, parcel, density), np.asarray, np.asarray, n, seed=seed)

    # Starting the workers and compiling would otherwise be charged to whichever side came first.
    for warm_up in (by_solver, by_surrogate):
        warm_up(1, 2 * workers, 0)
    predicting.clear()

    densities = np.linspace(1, 10, plan.densities)
    seeds = iter(np.random.default_rng(seed).choice(2**31 - 1, plan.densities + 2 * len(plan.checked), False))
    bar = partial(tqdm, unit="lambda", disable=not progress)
    correct = {"solver": partial(_solve, parcel), "solves": plan.corrections}
    start = time.perf_counter()
    estimates = [by_surrogate(value, plan.samples, next(seeds), **correct) for value in bar(densities, "surrogate")]
    seconds, network = time.perf_counter() - start, sum(predicting)

    checks, costs = [], []
    for value in bar(plan.checked, "solver"):
        corrected, shared_seed = by_surrogate(value, plan.samples, next(seeds), **correct), next(seeds)
        start = time.perf_counter()
        truth, solving = by_solver(value, plan.solves, shared_seed).values.T
        costs.append(((time.perf_counter() - start) / plan.solves, solving.mean() / workers))
        checks.append(_compare(value, by_surrogate(value, plan.solves, shared_seed), Estimate(truth), corrected))
    per_solve, solve_alone = (np.interp(densities, plan.checked, cost).mean() for cost in np.transpose(costs))

    means, samples = np.array([each.mean for each in estimates]), plan.densities * plan.samples
    snapshots = trained["train_samples"] * per_solve
    report = {
        "seed": seed,
        "samples": samples,
        "correcting_solves": plan.densities * plan.corrections,
        "nodes": problem.output_space.dim,
        "surrogate_test_error": trained["test_error"],
        "surrogate": trained.get("chosen") or trained.get("model"),
        "line": fit_line(densities, means),
        "times": {
            "workers": workers,
            "surrogate": seconds,
            "predicting": network,
            "training": trained["seconds"],
            "training_data_extrapolated": snapshots,
            "surrogate_with_training": seconds + trained["seconds"] + snapshots,
            "solver_extrapolated": samples * per_solve,
            "solving_extrapolated": samples * solve_alone,
            "timed_solves": plan.solves * len(plan.checked),
        },
        "level": LEVEL,
        "checks": checks,
        "lambda": densities,
        "mean": means,
        "band": [each.band(LEVEL) for each in estimates],
    }
    q, corrections = np.array([each.values for each in estimates]), np.array([each.corrections for each in estimates])
    return Study(densities, q, corrections, report)


def fit_line(densities: np.ndarray, means: np.ndarray) -> dict[str, float] | None:
    """The least-squares line through the logarithms of the positive `means`; None if under three are."""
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
    """The problem that `run_study` sent, kept between batches so that no side pays for its set-up again."""
    return pickle.loads(parcel)


def _inputs(parcel: bytes, density: float, n: int, seed: int) -> np.ndarray:
    return _unpacked(parcel).sample(n, seed, density=density).astype(np.float32)


def _solve(parcel: bytes, inputs: np.ndarray) -> np.ndarray:
    return _unpacked(parcel).solve(inputs)


def _timed_solves(parcel: bytes, density: float, n: int, seed: int) -> np.ndarray:
    """For each sample, Q and the seconds that its solve took."""
    problem = _unpacked(parcel)
    inputs, start = problem.sample(n, seed, density=density), time.perf_counter()
    outputs = problem.solve(inputs)
    seconds = (time.perf_counter() - start) / n
    return np.column_stack([problem.hypoxic_fraction(outputs), np.full(n, seconds)])
