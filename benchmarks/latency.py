"""Prediction by `minn.load`, Keras, a SavedModel and onnxruntime, beside the FEM solve.

    python -m benchmarks.latency [NAME_OR_DIR ...]

Give result folders, or names of experiments: the paper's network is then built untrained, which changes no timing.
The runtimes are checked equal, and then take turns; a figure is the median of its rounds. Each uses all the cores,
and the solver one process. For a folder it also times the whole `predict` command, and weighs the files.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fem
import keras_minn as minn
from benchmarks import machine, table
from keras_minn.cli._shared import start_tensorflow
from keras_minn.export import export_onnx, export_saved_model
from keras_minn.folder.reading import GRAPH
from keras_minn.native.program import Program
from keras_minn.networks.folding import folded
from keras_minn.networks.graph import Apply, in_order
from keras_minn.networks.storage import read_model
from keras_minn.report import load_model, read_report

OURS, KERAS, SOLVER = "`Surrogate.predict`", "Keras, `predict_on_batch`", "the solver"
SOLVED = 16  # samples, from which the solver's throughput is taken

Runner = Callable[[np.ndarray], Any]


def prepare(source: str, small: bool) -> tuple[Any, np.ndarray, Any]:
    """A model, some inputs, and the problem that it learnt if that is one of ours."""
    from keras_minn.experiments.network import build_network
    from keras_minn.experiments.table import EXPERIMENTS

    if source in EXPERIMENTS and not Path(source).is_dir():
        problem = fem.problems.BY_NAME[source]()
        data = problem.dataset(4 if small else SOLVED, 0, jobs=1, progress=False)
        return build_network(EXPERIMENTS[source], EXPERIMENTS[source].paper, problem, data, 0), data.inputs, problem
    test, name = fem.Dataset.load(Path(source, "test.npz")), read_report(source).get("experiment")
    problem = fem.problems.BY_NAME[name](test.output_space.mesh) if name else None
    return load_model(source), test.inputs, problem


def runners(model: Any, folder: Path) -> dict[str, Runner]:
    import onnxruntime
    import tensorflow as tf

    export_saved_model(model, folder / "saved_model")
    export_onnx(model, folder / "model.onnx")
    saved, session = (
        tf.saved_model.load(str(folder / "saved_model")),
        onnxruntime.InferenceSession(folder / "model.onnx"),
    )
    return {
        KERAS: model.predict_on_batch,
        "SavedModel": lambda x: saved.serve(x).numpy(),
        "onnxruntime": lambda x: session.run(None, {"inputs": x})[0],
    }


def seconds_a_sample(run: Runner, batches: list[np.ndarray], duration: float) -> float:
    """The median over calls on `batches` in turn, made for about `duration` seconds."""
    times: list[float] = []
    time.sleep(duration / 2)  # the last runtime's threads spin for a while
    end = time.perf_counter() + duration
    while not times or time.perf_counter() < end:
        x, started = batches[len(times) % len(batches)], time.perf_counter()
        run(x)
        times.append((time.perf_counter() - started) / len(x))
    return float(np.median(times))


def measure(source: str, batch: int, rounds: int, small: bool) -> dict[str, np.ndarray]:
    """For each runtime, the seconds for one sample alone and for one of a batch."""
    model, inputs, problem = prepare(source, small)
    many = np.resize(inputs, (batch, inputs.shape[1])).astype(model.inputs[0].dtype)
    contenders: dict[str, Runner] = {OURS: minn.load(source).predict} if Path(source, GRAPH).exists() else {}
    with tempfile.TemporaryDirectory() as folder:
        contenders |= runners(model, Path(folder))
    for x in (many[:1], many):
        expected = contenders[KERAS](x)
        for name, run in contenders.items():
            if not np.linalg.norm(run(x) - expected) <= 1e-4 * np.linalg.norm(expected):
                raise AssertionError(f"{name} and Keras disagree on {source}")
    if problem is not None:
        problem.solve(inputs[0])  # assembles and compiles
        contenders[SOLVER] = problem.solve
    times: dict[str, list] = {name: [] for name in contenders}
    for turn in range(rounds):
        singles = [row[None] for row in np.roll(many[:SOLVED], -turn, axis=0)]
        for name, run in contenders.items():
            loads = singles, [many[:SOLVED] if name == SOLVER else many]
            times[name].append([seconds_a_sample(run, batches, 0.01 if small else 0.2) for batches in loads])
    return {name: np.median(each, axis=0) for name, each in times.items()}


def ratios(folder: Path, times: dict[str, np.ndarray], rounds: int) -> list[str]:
    def seconds(*arguments: object) -> float:
        command = [sys.executable, *map(str, arguments)]
        return min(
            timeit.repeat(lambda: subprocess.run(command, check=True, capture_output=True), number=1, repeat=rounds)
        )

    with tempfile.TemporaryDirectory() as scratch:
        np.save(inputs := Path(scratch, "x.npy"), fem.Dataset.load(folder / "test.npz").inputs[:10])
        command = seconds(
            "-m", "keras_minn", "predict", folder, "--inputs", inputs, "--out", Path(scratch, "y.npy"), "--overwrite"
        )
    networks = [each for each in in_order(folded(read_model(folder / GRAPH)[0].graph(None))) if isinstance(each, Apply)]
    products = sum(Program(each.network, each.levels, training=False).products for each in networks)
    square = np.ones((2000, 2000), np.float32)
    limit = 2000**3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=8))
    saved = sum(path.stat().st_size for path in (folder / "saved_model").rglob("*"))
    return [
        f"{times[KERAS][1] / times[OURS][1]:.1f}",
        f"{products / times[OURS][1] / limit:.0%} of {2e-9 * limit:.0f} Gflop/s" if products else "",
        f"{times['SavedModel'][0] / times[OURS][0]:.1f}",
        f"{command / seconds('-c', 'import tensorflow'):.2f} ({command:.2f} s)",
        f"{saved / (folder / 'model.keras').stat().st_size:.1f} ({saved / 1e6:.1f} MB)",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sources", nargs="*", default=["porous-media", "darcy", "area"], metavar="NAME_OR_DIR")
    parser.add_argument("--batch", type=int, default=256, help="samples a call, for the throughput")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--small", action="store_true", help="only check that the benchmark runs")
    args = parser.parse_args()
    batch, rounds = (4, 1) if args.small else (args.batch, args.rounds)
    start_tensorflow()
    warnings.simplefilter("ignore")  # of unusual inputs, which would be printed inside a timing
    rows, folders = [], []
    for source in args.sources:
        label, times = f"`{Path(source).name}`", measure(source, batch, rounds, args.small)
        for name, (one, each) in times.items():
            speed = f"{times[SOLVER][1] / each:,.1f}" if SOLVER in times else ""
            rows.append((label, name, f"{1e3 * one:.3g}", f"{1 / each:,.0f}", speed))
        if OURS in times:
            folders.append((label, *ratios(Path(source), times, rounds)))
    table(machine(), ("", "", "one sample, ms", f"samples a second, {batch} a call", "times the solver's"), rows)
    header = "batches, speed against Keras", "share of a dense product's rate", "one sample, against the SavedModel"
    table(OURS, ("", *header, "the command over `import tensorflow`", "SavedModel over `model.keras`"), folders)


if __name__ == "__main__":
    main()
