"""The whole `train` command for four parameters on a solid: `python -m benchmarks.large_solid [SIDE]`."""

import resource
import subprocess
import sys
import tempfile
import time
from itertools import permutations
from pathlib import Path

import numpy as np

from keras_minn.report import read_report

SAMPLES = 80


def cube(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Six tetrahedra in each cell of a grid: one for each order in which a path can follow the axes."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 3, indexing="ij"), -1).reshape(-1, 3)
    corners = np.arange(side**3).reshape(side, side, side)[:-1, :-1, :-1].reshape(-1, 1)
    return points, np.vstack([corners + np.cumsum([0, *steps]) for steps in permutations((side**2, side, 1))])


def main(side: int = 47) -> None:
    (points, cells), p = cube(side), np.random.default_rng(0).uniform(1, 2, (SAMPLES, 4))
    (x, y, z), (a, b, c, d) = points.T, p.T[:, :, None]
    outputs = a * np.sin(b * x + y) * np.exp(-c * z) + np.cos(d * x * y) / b
    with tempfile.TemporaryDirectory() as folder:
        file, out = Path(folder, "solid.npz"), Path(folder, "out")
        np.savez(file, points=points, cells=cells, inputs=p, outputs=outputs.astype(np.float32))
        arrays = ["--mesh", file, "--inputs", f"{file}:inputs", "--outputs", f"{file}:outputs"]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "keras_minn", "train", *arrays, "--out", out, "--quiet"], check=True)
        seconds, report = time.perf_counter() - started, read_report(out)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"{len(points):,} nodes: {seconds:.0f} s, {peak:.2f} GB")
    print(f"{report['chosen']}: {report['test_error']:.4%}, {report['rate']:,.0f} predictions a second")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
