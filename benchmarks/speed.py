"""keras-minn beside other ways to train the paper's networks: `python -m benchmarks.speed`.

Every contender gets the same weights and data, all the cores and a process of its own, whose peak memory is
reported. Results are checked equal before they are timed, and short timings are medians of interleaved repeats.
"""

import argparse
import multiprocessing
import os
import pickle
import tempfile
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import machine, peak_memory, table
from benchmarks.contenders import Layer, Task

OURS, TORCH, SPARSE = "keras-minn", "dense scatter, PyTorch", "tf.sparse"
TILES, BARE, SCATTER = "keras-minn, tiles", "keras-minn, tiles, no oneDNN", "dense scatter, TensorFlow"
PLAIN, TFP, LONG = "keras-minn, not balanced", "keras-minn, tfp engine", "tf.sparse, history 100"
CONTENDERS: dict[str, tuple[str, dict[str, Any]]] = {
    OURS: ("ours", {}),
    TILES: ("ours", {"native": False}),
    BARE: ("ours", {"native": False}),
    PLAIN: ("ours", {"balance": False}),
    TFP: ("ours", {"engine": "tfp"}),
    TORCH: ("torch_scatter", {}),
    SCATTER: ("plain_tensorflow", {"scatter": True}),
    SPARSE: ("plain_tensorflow", {"scatter": False}),
    LONG: ("plain_tensorflow", {"scatter": False, "history": 100}),
}
if not find_spec("torch"):
    del CONTENDERS[TORCH]
SCATTERS = [name for name in (TORCH, SCATTER) if name in CONTENDERS]
# TensorFlow leaves oneDNN off on some processors, though it is faster. Peers always have it, and we have whatever
# the caller has. Keeping freed memory spares PyTorch the page faults of a new dense matrix at every call.
ONEDNN = "TF_ENABLE_ONEDNN_OPTS"
ENVIRONMENTS = {
    **{name: {ONEDNN: "1"} for name in (SCATTER, SPARSE, LONG)},
    BARE: {ONEDNN: "0"},
    TORCH: {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 32)},
}

_state: dict[str, Any] = {}


def _start(name: str, file: Path) -> None:
    module, options = CONTENDERS[name]
    task = pickle.loads(file.read_bytes())  # written by this run
    kind = import_module(f"benchmarks.contenders.{module}").Contender
    _state["idle"] = peak_memory()
    _state["contender"] = kind(task, **options)
    _state["inputs"] = task.x


def _call(action: str, arguments: tuple, keep: bool) -> dict[str, Any]:
    contender = _state["contender"]
    if action == "predict":
        arguments = (np.resize(_state["inputs"], (arguments[0], _state["inputs"].shape[1])),)
    started = time.perf_counter()
    result = getattr(contender, action)(*arguments)
    seconds = time.perf_counter() - started
    facts = {
        "settings": contender.settings,
        "curve": getattr(contender, "curve", None),
        "memory": peak_memory(),
    }
    return {"seconds": seconds, "result": result if keep else None, "idle": _state["idle"], **facts}


class Worker(ProcessPoolExecutor):
    def __init__(self, name: str, file: Path) -> None:
        super().__init__(1, multiprocessing.get_context("spawn"))
        with mock.patch.dict(os.environ, ENVIRONMENTS.get(name, {})):
            self.submit(_start, name, file).result()

    def call(self, action: str, *arguments: Any, keep: bool = True) -> dict[str, Any]:
        return self.submit(_call, action, arguments, keep).result()


def prepare(name: str, folder: Path) -> tuple[Path, Task]:
    """The paper's network with He's weights, and its raw training data."""
    import keras

    import fem
    from keras_minn._cache import default_cache
    from keras_minn.experiments.network import build_network
    from keras_minn.experiments.table import EXPERIMENTS

    experiment, problem = EXPERIMENTS[name], fem.problems.BY_NAME[name]()
    data = problem.dataset(experiment.train, 0, cache=default_cache())
    model = build_network(experiment, experiment.paper, problem, data, 0)
    model.save(folder / f"{name}.keras")
    layers = []
    for layer in model.layers:
        kernel, bias = layer.get_weights()
        if isinstance(layer, keras.layers.Dense):
            layers.append(Layer(kernel, bias, kernel.shape[::-1]))
        else:
            matrix = layer.weight_matrix().tocoo()
            layers.append(Layer(kernel, bias, matrix.shape, matrix.row, matrix.col))
    space, (x, y) = problem.output_space, (a.astype(np.float32) for a in (data.inputs, data.outputs))
    task = Task(str(folder / f"{name}.keras"), layers, space.mass_matrix.copy(), space, x, y)
    (folder / name).write_bytes(pickle.dumps(task))
    return folder / name, task


def machine_limit(task: Task) -> tuple[float, str]:
    """The least time for a loss and gradient: useful work at the measured rate of a dense product, or of memory."""
    square, large = np.ones((2000, 2000), np.float32), np.ones((20_000, 10_000), np.float32)
    rate = 2 * 2000**3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=8))
    bandwidth = large.nbytes / min(timeit.repeat(lambda: large @ large[0], number=1, repeat=8))
    weights = [layer.kernel.size for layer in task.layers]
    flops = 2 * len(task.x) * (3 * sum(weights) - weights[0] + task.mass.nnz)
    traffic = task.x.nbytes + task.y.nbytes + 8 * sum(weights)
    text = f"{flops / 1e9:.2f} Gflop at {rate / 1e9:.0f} Gflop/s; {traffic / 1e6:.0f} MB at {bandwidth / 1e9:.0f} GB/s"
    return max(flops / rate, traffic / bandwidth), text


def race(workers: dict[str, Worker], repeats: int, action: str, *arguments: Any) -> dict[str, dict[str, Any]]:
    results = {name: worker.call(action, *arguments)["result"] for name, worker in workers.items()}
    for name, result in results.items():
        pairs = zip(result, results[SCATTER], strict=True) if action == "gradient" else [(result, results[SCATTER])]
        for found, expected in pairs:
            found, expected = (np.concatenate(a, axis=None) if isinstance(a, list) else a for a in (found, expected))
            if not np.linalg.norm(found - expected) <= 1e-3 * np.linalg.norm(expected):
                raise AssertionError(f"{name} and {SCATTER} disagree in {action}")
    rounds: dict[str, list] = {name: [] for name in workers}
    for _ in range(repeats):
        for name, worker in workers.items():
            time.sleep(0.1)  # the last contender's threads spin for a while
            run = worker.call(action, *arguments, keep=False)
            # A short call is timed again, with the warm caches that it would have in a loop.
            rounds[name].append(worker.call(action, *arguments, keep=False) if run["seconds"] < 0.3 else run)
    return {name: {**runs[-1], "seconds": np.median([r["seconds"] for r in runs])} for name, runs in rounds.items()}


def evaluations(name: str, file: Path, task: Task, repeats: int) -> None:
    workers = {who: Worker(who, file) for who in (OURS, TILES, BARE, *SCATTERS, SPARSE)}
    runs = race(workers, repeats, "gradient")
    fastest = min(runs[who]["seconds"] for who in SCATTERS)
    limit, work = machine_limit(task)
    rows = [
        (who, f"{1e3 * run['seconds']:.1f}", f"{fastest / run['seconds']:.1f}", f"{run['memory']:.2f}")
        for who, run in runs.items()
    ]
    table(
        f"`{name}`: loss and gradient, {len(task.x)} samples, {sum(k.kernel.size for k in task.layers):,} weights",
        ("", "ms", "times the fastest scatter's speed", "peak GB"),
        [*rows, (f"the machine's limit ({work})", f"{1e3 * limit:.1f}", f"{fastest / limit:.1f}", "")],
    )
    print("\nSettings:", "; ".join(f"{who}: {runs[who]['settings']}" for who in (SCATTER, SPARSE)))
    rows = []
    for samples in (1, 1000):
        runs = race({who: workers[who] for who in (TILES, BARE, *SCATTERS)}, repeats, "predict", samples)
        scatter = min(runs[who]["seconds"] for who in SCATTERS)
        rows += [
            (samples, who, f"{1e3 * run['seconds']:.1f}", f"{scatter / run['seconds']:.1f}")
            for who, run in runs.items()
        ]
    table(f"`{name}`: prediction", ("samples", "", "ms", "times the fastest scatter's speed"), rows)
    for worker in workers.values():
        worker.shutdown()


def training(name: str, file: Path, iterations: int) -> None:
    runs: dict[str, dict[str, Any]] = {}
    for who in filter(CONTENDERS.get, (OURS, PLAIN, TFP, TORCH, SPARSE)):
        with Worker(who, file) as worker:
            # Our engines are compared at equal time.
            runs[who] = worker.call("train", iterations, *([runs[OURS]["seconds"]] if who == TFP else []))
    ours, rows = runs[OURS], []
    for who, run in runs.items():
        reached = next((f"{seconds:.1f}" for seconds, loss in ours["curve"] if loss <= run["result"]), "never")
        done = f"{len(run['curve'])} iterations" if who == TFP else run["settings"]
        figures = f"{run['seconds']:.1f}", f"{run['seconds'] / ours['seconds']:.1f}", f"{run['result']:.3g}"
        rows.append((who, done, *figures, reached, _memory(run)))
    with Worker(LONG, file) as worker:  # tfp takes all its memory at once, so two iterations show it
        rows.append((LONG, "memory only", "", "", "", "", _memory(worker.call("train", 2))))
    header = "", "settings", "s", "times ours", "final loss", "s until ours has that loss"
    header += ("peak GB (above libraries and data)",)
    table(f"`{name}`: {iterations} iterations of L-BFGS, set-up included", header, rows)


def _memory(run: dict[str, Any]) -> str:
    return f"{run['memory']:.2f} ({run['memory'] - run['idle']:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["area", "porous-media"])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--iterations", type=int, default=200, help="a multiple of 20; 0 skips training")
    args = parser.parse_args()
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        for name in args.names:
            file, task = prepare(name, Path(folder))
            evaluations(name, file, task, args.repeats)
            if args.iterations:
                training(name, file, args.iterations)


if __name__ == "__main__":
    main()
