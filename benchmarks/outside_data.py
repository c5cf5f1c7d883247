"""Train on two datasets that others made, beside plain predictors and the neuraloperator package's FNO.

    python -m benchmarks.outside_data FOLDER

FOLDER holds `brain_recovery.npz` (points, cells, inputs, outputs; from github.com/FraBet29/APSC_project, in
vertex order) and `darcy16.npz` (x_train, y_train, x_test, y_test; from the neuraloperator package). The first
goes through `keras-minn train` and `predict`. The second goes through `fit_surrogate`, and then through the FNO for
the same time, in a process of its own. That needs the `benchmarks` extra.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import fem
import keras_minn as minn
from benchmarks import markdown
from keras_minn.report import read_report
from keras_minn.report.scores import mean_error, relative_l2, ridge_error

Row = tuple[float, float | None, float, float, float]  # errors of the surrogate, the FNO, ridge and the mean; seconds


def python(module: str, *arguments: object) -> None:
    subprocess.run([sys.executable, "-m", module, *map(str, arguments)], check=True)


def brain(file: Path, budget: float, scratch: Path) -> Row:
    out, predictions = scratch / "brain", scratch / "brain.npy"
    start = time.perf_counter()
    arrays = ["--inputs", f"{file}:inputs", "--outputs", f"{file}:outputs"]
    python("keras_minn", "train", "--mesh", file, *arrays, "--out", out, "--time", budget, "--quiet")
    seconds = time.perf_counter() - start
    python("keras_minn", "predict", out, "--inputs", f"{out / 'test.npz'}:inputs", "--out", predictions, "--quiet")
    test, baselines = fem.Dataset.load(out / "test.npz"), read_report(out)["baselines"]
    error = relative_l2(test.output_space, test.outputs, np.load(predictions)).mean()
    return error, None, baselines["ridge"], baselines["training_mean"], seconds


def darcy(file: Path, budget: float, scratch: Path) -> Row:
    space = fem.FESpace(fem.Mesh.grid(16, 16))
    with np.load(file) as arrays:
        train, test = (fem.Dataset(arrays[f"x_{p}"], arrays[f"y_{p}"], space, space) for p in ("train", "test"))
    fit = minn.fit_surrogate  # imports TensorFlow, before the clock starts
    start = time.perf_counter()
    model = fit(train, budget, verbose=0)
    seconds = time.perf_counter() - start
    python("benchmarks.contenders.neuraloperator_fno", file, budget, scratch / "fno.npy")
    error = partial(relative_l2, space)
    ours, fno = (error(test.outputs, u).mean() for u in (model(test.inputs).numpy(), np.load(scratch / "fno.npy")))
    return ours, fno, ridge_error(train, test), mean_error(train, test, error), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--time", type=float, help="seconds for each dataset, in place of 120 and 90")
    args = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, run, budget in (("brain_recovery.npz", brain, 120), ("darcy16.npz", darcy, 90)):
            *errors, seconds = run(args.folder / name, args.time or budget, Path(scratch))
            rows.append((name, *("" if error is None else f"{error:.2%}" for error in errors), f"{seconds:.0f}"))
    print(markdown(("data", "surrogate", "FNO", "ridge", "training mean", "seconds"), rows))


if __name__ == "__main__":
    main()
