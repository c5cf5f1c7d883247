"""Training on files larger than the memory allowed: `python -m benchmarks.streaming`. Linux only.

Each run has its own process. A capped one may allocate `--cap` GB in all, TensorFlow included (RLIMIT_DATA). The
system may still keep the files in its page cache, so the times are those of a fast disk.
"""

import argparse
import math
import multiprocessing
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from benchmarks import machine, table

SIDE = 100  # nodes along the square


def write(folder: Path, samples: int) -> None:
    rng = np.random.default_rng(0)
    x, y = (np.lib.format.open_memmap(folder / f"{name}.npy", "w+", "float32", (samples, SIDE**2)) for name in "xy")
    for start in range(0, samples, 500):
        rows = slice(start, start + 500)
        x[rows] = rng.standard_normal(x[rows].shape, np.float32)
        y[rows] = np.abs(x[rows])
    for array in (x, y):
        array.flush()


def train(folder: Path, stream: bool, cap: float | None, native: bool, iterations: int) -> tuple[str, ...]:
    import keras

    import fem
    import keras_minn as minn

    space = fem.FESpace(fem.Mesh.grid(SIDE, SIDE))
    layers = [minn.MeshInformed(space, space, 3 / SIDE, None, a, True, minn.MeshHe(0)) for a in ("relu", None)]
    model = keras.Sequential([keras.Input((space.dim,)), *layers])
    times, allocated = [], []

    def record(iteration: int, logs: dict[str, float]) -> None:
        times.append(time.perf_counter())
        allocated.append(psutil.Process().memory_info().data)
        model.stop_training = iteration == iterations

    if cap:
        resource.setrlimit(resource.RLIMIT_DATA, (int(cap * 1e9),) * 2)
    try:
        x, y = (np.load(folder / f"{name}.npy", mmap_mode="r" if stream else None) for name in "xy")
        options = {"callbacks": [keras.callbacks.LambdaCallback(on_train_batch_end=record)], "native": native}
        history = minn.fit_lbfgs(model, x, y, minn.L2Loss(space), 1, verbose=0, history_size=10, **options)
    except MemoryError:
        return "out of memory", "", ""
    return f"{np.median(np.diff(times)):.3g}", f"{max(allocated) / 1e9:.2f}", f"{history.history['loss'][-1]:.6g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=float, default=4, help="GB of snapshots")
    parser.add_argument("--cap", type=float, default=2, help="GB of memory")
    parser.add_argument("--iterations", type=int, choices=range(1, 20), default=3, metavar="N")
    parser.add_argument("--tensorflow", action="store_true", help="instead of the native kernels")
    parser.add_argument("--folder", help="for the files (default: the system's temporary folder)")
    args = parser.parse_args()
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    samples, rows = math.ceil(args.data * 1e9 / (8 * SIDE**2)), []
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        write(Path(folder), samples)
        for stream, cap in ((False, None), (False, args.cap), (True, args.cap)):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                run = pool.submit(train, Path(folder), stream, cap, not args.tensorflow, args.iterations).result()
            rows.append(("streamed" if stream else "loaded", f"{cap:g} GB" if cap else "none", *run))
    print(machine())
    header = ["data", "cap", "an iteration, s", "GB allocated between iterations", "loss"]
    table(f"{args.data:g} GB: {samples:,} pairs of {SIDE**2:,} nodes", header, rows)


if __name__ == "__main__":
    main()
