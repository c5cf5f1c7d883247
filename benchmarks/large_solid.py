"""Whole commands for four parameters on a large solid: `python -m benchmarks.large_solid [SIDE ...]`."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import permutations
from pathlib import Path

import numpy as np

from benchmarks import table
from keras_minn.report import read_report

SAMPLES = 60


def cube(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Six tetrahedra in each cell of a grid: one for each order in which a path can follow the axes."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 3, indexing="ij"), -1).reshape(-1, 3)
    corners = np.arange(side**3).reshape(side, side, side)[:-1, :-1, :-1].reshape(-1, 1)
    return points, np.vstack([corners + np.cumsum([0, *steps]) for steps in permutations((side**2, side, 1))])


def displacements(points: np.ndarray, p: np.ndarray) -> np.ndarray:
    x, y, z = points.T
    fields = np.empty((len(p), *points.shape), np.float32)
    for field, (a, b, c, d) in zip(fields, p, strict=True):
        field[:, 0] = a * np.sin(b * x + y) * np.exp(-c * z) + np.cos(d * x * y) / b
        field[:, 1] = a * x * np.cos(b * y + z) / c
        field[:, 2] = a * np.sin(d * z * x) / b
    return fields


def write_runs(folder: str, side: int) -> None:
    points, cells = cube(side)
    p = np.random.default_rng(0).uniform(1, 2, (SAMPLES + 1, 4))
    np.savez(Path(folder, "solid.npz"), points=points, cells=cells, p=p[:-1], u=displacements(points, p[:-1]))
    np.save(Path(folder, "new.npy"), p[-1:])


def measured(words: str, folder: str) -> str:
    """A command's time and its peak of memory."""
    started = time.perf_counter()
    command = subprocess.Popen(
        [sys.executable, "-m", "keras_minn", *words.split()], cwd=folder, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(command.pid, 0)
    if status:
        raise RuntimeError(f"`keras-minn {words}` failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"{time.perf_counter() - started:.0f} s, {peak / 1e9:.1f} GB"


def row_of(side: int) -> list[str]:
    arrays = "--mesh solid.npz --inputs solid.npz:p --outputs solid.npz:u"
    commands = f"inspect {arrays}", f"train {arrays} --out out --quiet", "predict out --inputs new.npy --out new.vtu"
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1) as pool:  # or the commands' peaks would count its memory
            pool.submit(write_runs, folder, side).result()
        costs = [measured(words, folder) for words in commands]
        out = Path(folder, "out")
        report = read_report(out)
        size = sum(file.stat().st_size for file in out.rglob("*"))
    return [f"{side**3:,}", *costs, f"{report['test_error']:.3%}", f"{report['rate']:,.0f}", f"{size / 1e6:,.0f}"]


def main(*sides: int) -> None:
    heads = "nodes", "`inspect`", "`train`", "`predict`", "error", "predictions a second", "folder, MB"
    table(f"{SAMPLES} runs of a solid's displacement", heads, [row_of(side) for side in sides or (47, 100)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
