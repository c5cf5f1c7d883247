"""How often 90% bounds, bands and peak intervals hold after few runs, and how wide they are.

    python -m benchmarks.bounds [PROBLEM ...]

Each draw trains on new random runs of a closed form, and is tried on the same new inputs. A width is the mean of the
relative bounds over the true 90th percentile of the relative errors. The time budget counts the processor's time, so
that the errors do not depend on what else the machine does.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

import fem
import keras_minn as minn
from benchmarks import table
from keras_minn.search.machine import Machine
from keras_minn.trust import Quantity
from keras_minn.trust.quantity import peak

SPACE = fem.FESpace(fem.Mesh.grid(11, 11))
X, Y = SPACE.nodes.T
RUNS, DRAWS, NEW, SECONDS, COVERAGE = (30, 60), 20, 300, 10, 0.9


def bump(p: np.ndarray) -> np.ndarray:
    a, b, c, d = p.T[:, :, None]
    return (1 + c) * np.exp(-((X - 0.3 - 0.4 * a) ** 2 + (Y - 0.3 - 0.4 * b) ** 2) / (0.03 + 0.05 * d)) + 0.3 * X * a


def decades(p: np.ndarray) -> np.ndarray:
    a, b, c = p.T[:, :, None]
    pattern = 0.2 + np.exp(-((X - 0.3 - 0.4 * b) ** 2 + (Y - 0.5) ** 2) / (0.05 + 0.1 * c)) + 0.1 * np.sin(3 * a * Y)
    return 10 ** (3 * a * (1 + b) - 3) * pattern


class Problem(NamedTuple):
    solver: Callable[[np.ndarray], np.ndarray]
    parameters: int


PROBLEMS = {"bump": Problem(bump, 4), "decades": Problem(decades, 3)}
HEADER = ["bound covers", "width", "band covers", "width", "peak covers", "width", "reported / true error", "warned"]


def trained(problem: Problem, runs: int, draw: int) -> minn.Surrogate:
    """Every other draw is a Latin hypercube, and the others are independent."""
    if draw % 2:
        p = qmc.LatinHypercube(problem.parameters, seed=draw).random(runs)
    else:
        p = np.random.default_rng(draw).random((runs, problem.parameters))
    data = fem.Dataset(p, problem.solver(p), None, SPACE)
    return minn.train(data, SECONDS, verbose=0, _machine=Machine(time.process_time, threads=1))


def new_runs(problem: Problem) -> fem.Dataset:
    p = np.random.default_rng(1000).random((NEW, problem.parameters))
    return fem.Dataset(p, problem.solver(p), None, SPACE)


def figures(surrogate: minn.Surrogate, new: fem.Dataset, name: str | None = None) -> list[float]:
    """Those of `HEADER`, for the output of this `name`. Samples with a warning have no bound, and are left out."""
    (output,) = [each for each in new.output_parts if name in (None, each.name)]
    trust = surrogate.trust.at(new.inputs, new.meshes)
    predictions = surrogate.predict(new.inputs, mesh=new.meshes, warn=False)
    found = predictions, trust.bound(predictions, COVERAGE), trust.band(predictions, COVERAGE)
    values, bounds, bands = (each if name is None else each[name] for each in found)
    rows = np.flatnonzero(~trust.warned)

    errors = np.sqrt(output.missed(values).sum(axis=1))
    of_bound = held(errors[rows], bounds[rows], output.sizes[rows])

    missed = np.concatenate([np.abs(output.values[k] - values[k]).ravel() for k in rows])
    sizes = np.concatenate([np.full(values[k].size, output.sizes[k]) for k in rows])
    of_band = held(missed, np.concatenate([bands[k].ravel() for k in rows]), sizes)

    quantity = Quantity(name, peak)
    peaks = np.concatenate([quantity.of(output.values[k][None], output.space_of(k)) for k in rows])
    value, _, high = (each[rows] for each in trust.interval(quantity, predictions, COVERAGE))
    of_peak = held(np.abs(peaks - value), high - value, peaks)

    report = surrogate.report if name is None else surrogate.report["outputs"][name]
    return [*of_bound, *of_band, *of_peak, report["test_error"] / np.mean(errors / output.sizes), trust.warned.mean()]


def held(errors: np.ndarray, bounds: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """The share of the errors that are within their bounds, and the width of those."""
    return np.mean(errors <= bounds), np.mean(bounds / sizes) / np.quantile(errors / sizes, COVERAGE)


def cells(means: np.ndarray) -> list[str]:
    is_share = [name.endswith(("covers", "warned")) for name in HEADER]
    return [f"{mean:.1%}" if share else f"{mean:.2f}" for mean, share in zip(means, is_share, strict=True)]


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")  # of the short budget
    rows = []
    for name in names:
        problem = PROBLEMS[name]
        new = new_runs(problem)
        for runs in RUNS:
            draws = [figures(trained(problem, runs, draw), new) for draw in range(DRAWS)]
            rows.append([name, runs, *cells(np.mean(draws, axis=0))])
    table(f"Means over {DRAWS} draws, at a coverage of {COVERAGE:.0%}", ["problem", "runs", *HEADER], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or list(PROBLEMS))
