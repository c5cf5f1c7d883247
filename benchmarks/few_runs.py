"""Numbers from a few dozen runs, beside scikit-learn's Gaussian process: `python -m benchmarks.few_runs FOLDER`.

FOLDER holds `block_flow.npz` and `plastic_bracket.npz`. The peer needs the `benchmarks` extra. The last line is the
time of the whole `keras-minn train` command, with its default budget, on one number of 50 runs.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import fem
import keras_minn as minn
from benchmarks import table
from benchmarks.contenders.gaussian_process import by_gaussian_process

NUMBERS = ("block_flow", "drag"), ("block_flow", "pressure_drop"), ("plastic_bracket", "peak")
TIMED = 1000  # predictions


def ours(x: np.ndarray, y: np.ndarray):
    surrogate = minn.train(fem.Dataset(x, {"y": y}, None, {"y": None}), 60, verbose=0)
    return lambda queries: surrogate.predict(queries, warn=False)["y"]


def rows_of(folder: Path, file: str, name: str) -> list[list[str]]:
    arrays = np.load(folder / f"{file}.npz")
    x, y = arrays["inputs"].astype(float), arrays[name][:, None].astype(float)
    train, test = arrays["train"], arrays["test"]
    fits = {
        "ours": ours,
        "scikit-learn": lambda x, y: by_gaussian_process(x, y, logarithms=False),
        "scikit-learn on logarithms": lambda x, y: by_gaussian_process(x, y, logarithms=True),
    }
    rows = []
    for model, fit in fits.items():
        started = time.perf_counter()
        predict = fit(x[train], y[train])
        seconds = time.perf_counter() - started
        error = np.mean(np.abs(predict(x[test]) / y[test] - 1))
        started = time.perf_counter()
        predict(np.resize(x[test], (TIMED, x.shape[1])))
        rate = TIMED / (time.perf_counter() - started)
        rows.append([f"`{file}`: {name}", model, f"{100 * error:.3g}", f"{seconds:.1f}", f"{rate:,.0f}"])
    return rows


def command_seconds() -> float:
    p = np.random.default_rng(0).uniform(1, 2, (50, 3))
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "p.npy"), p)
        np.save(Path(folder, "y.npy"), np.sin(2 * p[:, :1]) + p[:, 1:2] / p[:, 2:])
        words = "train --inputs p.npy --outputs y.npy --out out --quiet"
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "keras_minn", *words.split()], cwd=folder, check=True)
        return time.perf_counter() - started


def main(folder: str) -> None:
    warnings.simplefilter("ignore")
    rows = [row for file, name in NUMBERS for row in rows_of(Path(folder), file, name)]
    table("Mean relative test errors", ("data", "model", "error, %", "training, s", "predictions a second"), rows)
    print(f"\nThe whole command on one number of 50 runs: {command_seconds():.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
