"""`keras-minn suggest` against Sobol points, at equal solves: `python -m benchmarks.suggest [SEEDS [SECONDS]]`.

Both start from the same Sobol points on the paper's parametric problems, and double them: one with the next points of
the sequence, which are then balanced, and one with a single batch of proposals. `fit_surrogate` trains on each.
"""

import sys
import warnings

import numpy as np
from scipy.stats import gmean, qmc

import fem
import keras_minn as minn
from benchmarks import table
from keras_minn.engines import compared
from keras_minn.suggest.choice import next_runs
from keras_minn.suggest.solved import Solved

# The largest cell diameter, and the runs to start from. The narrow pulse needs more before anything is learnt.
PROBLEMS = {"distance": (0.06, 32), "stokes": (0.2, 32), "kuramoto": (4.0, 32), "advection": (0.001, 128)}
TESTS = 300


def compare(name: str, seeds: int, seconds: float) -> np.ndarray:
    """For each seed, the test errors after Sobol points and after proposals."""
    kind, (h, first), errors = fem.problems.BY_NAME[name], PROBLEMS[name], []
    problem = kind(kind.default_mesh(h))
    test, (low, high) = problem.dataset(TESTS, jobs=1, progress=False), np.quantile(problem.sample(5000), [0, 1], 0)

    def error(x: np.ndarray, y: np.ndarray, seed: int) -> float:
        model = minn.fit_surrogate(fem.Dataset(x, y, None, problem.output_space), seconds, seed, verbose=0)
        ((truth, predictions),) = compared(model, test)
        return truth.errors(predictions).mean()

    for seed in range(seeds):
        x = qmc.scale(qmc.Sobol(len(low), seed=seed).random(2 * first), low, high)
        y = problem.solve(x)
        more = next_runs(Solved.of(fem.Dataset(x[:first], y[:first], None, problem.output_space)), first, seed)
        ours = np.r_[x[:first], more], np.r_[y[:first], problem.solve(more)]
        errors.append([error(x, y, seed), error(*ours, seed)])
    return np.array(errors)


def main(seeds: int = 12, seconds: int = 4) -> None:
    warnings.simplefilter("ignore")  # of the short budget
    rows, ratios = [], []
    for name, (_, first) in PROBLEMS.items():
        errors = compare(name, seeds, seconds)
        ratios.append(ratio := errors[:, 1] / errors[:, 0])
        means, spread = (f"{each:.2%}" for each in gmean(errors)), f"{ratio.min():.2f} to {ratio.max():.2f}"
        rows.append([name, f"{first} + {first}", *means, f"{gmean(ratio):.2f}", spread, (ratio < 1).sum()])
        print(*rows[-1], file=sys.stderr, flush=True)
    rows.append(["all", "", "", "", f"{gmean(ratios, axis=None):.2f}", "", np.less(ratios, 1).sum()])
    header = ["problem", "solves", "Sobol", "suggest", "ratio", "its range", "seeds ahead"]
    table(f"Test errors, as geometric means over {seeds} seeds", header, rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
