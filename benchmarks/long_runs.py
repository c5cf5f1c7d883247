"""The memory that training on many long runs takes: `python -m benchmarks.long_runs [RUNS STEPS SIDE SECONDS]`.

The runs are travelling, fading waves of three parameters on a square grid, in float32. The peak is that of splitting,
training and writing the result folder, above what the process held once the libraries were loaded and warm.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fem
import keras_minn as minn
from benchmarks import peak_memory
from keras_minn.cli._shared import start_tensorflow


def waves(runs: int, steps: int, side: int) -> fem.Dataset:
    space, times = fem.FESpace(fem.Mesh.grid(side, side)), np.linspace(0, 1, steps)
    p, (x, y), t = np.random.default_rng(0).uniform(1, 2, (runs, 3)), space.nodes.T, times[:, None]
    outputs = np.empty((runs, steps, space.dim), np.float32)
    for run, (speed, fading, height) in zip(outputs, p, strict=True):
        run[:] = np.exp(-fading * t - 40 * ((x - 0.4 * speed * t) ** 2 + (y + 1 - height) ** 2))
    return fem.Dataset(p, outputs, None, space, times=times)


def train(runs: int, steps: int, side: int, seconds: float) -> dict:
    surrogate = minn.train(waves(runs, steps, side), seconds, verbose=0)
    with tempfile.TemporaryDirectory() as folder:
        surrogate.save(Path(folder, "out"))
    return surrogate.report


def main(runs: int = 200, steps: int = 100, side: int = 100, seconds: int = 120) -> None:
    start_tensorflow()
    train(12, 5, 8, 5)
    libraries, size, started = peak_memory(), 4e-9 * runs * steps * side**2, time.monotonic()
    report = train(runs, steps, side, seconds)
    above = peak_memory() - libraries
    print(f"data {size:.2f} GB; libraries {libraries:.2f} GB; above them {above / size:.2f} times the data")
    print(f"{report['chosen']}: {report['test_error']:.3%}, {report['rate']:,.0f} runs a second")
    print(f"{report['seconds']:.0f} s to train, {time.monotonic() - started:.0f} s in all")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
