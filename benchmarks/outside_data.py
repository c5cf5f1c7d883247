"""Train on datasets that others made, beside the packages that their users would otherwise take.

    python -m benchmarks.outside_data FOLDER [NAME ...]

FOLDER holds `NAME.npz`; `docs/performance.md` gives the sources. `brain_recovery` (points, cells, inputs, outputs)
goes through `keras-minn train` and `predict`. `darcy16` (x_train, y_train, x_test, y_test) goes through
`minn.train` and the neuraloperator package's FNO. Any other name is a set of parameters (points, cells, inputs,
outputs, and the rows train and test), for `minn.train`, EZyRB and SMT. The peers need the `benchmarks` extra, and
each runs in a process of its own.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fem
import keras_minn as minn
from benchmarks import markdown
from keras_minn.report import read_report
from keras_minn.report.scores import relative_l2

PARAMETRIC = "smithers_backstep", "pina_holed_poisson", "dalton_beam2d", "smithers_elastic_block", "gfn_advection"

Row = tuple[str, float, float, float]  # the model, its test error, the seconds to train, and predictions a second


def python(module: str, *arguments: object) -> None:
    subprocess.run([sys.executable, "-m", module, *map(str, arguments)], check=True)


def error(test: fem.Dataset, predictions: np.ndarray) -> float:
    return relative_l2(test.output_space, test.outputs, predictions).mean()


def ours(train: fem.Dataset, test: fem.Dataset, budget: float) -> Row:
    start = time.perf_counter()
    surrogate = minn.train(train, budget, test=test, verbose=0)
    seconds = time.perf_counter() - start
    report = surrogate.report
    return f"ours: {report['chosen']}", error(test, surrogate.predict(test.inputs, warn=False)), seconds, report["rate"]


def brain(file: Path, budget: float, scratch: Path, peers: bool) -> list[Row]:
    out, predictions = scratch / "brain", scratch / "brain.npy"
    start = time.perf_counter()
    arrays = ["--inputs", f"{file}:inputs", "--outputs", f"{file}:outputs"]
    options = "--time", budget, "--test-share", 0.2, "--quiet"  # the share is then never learnt
    python("keras_minn", "train", "--mesh", file, *arrays, "--out", out, *options)
    seconds = time.perf_counter() - start
    python("keras_minn", "predict", out, "--inputs", f"{out / 'test.npz'}:inputs", "--out", predictions, "--quiet")
    test, report = fem.Dataset.load(out / "test.npz"), read_report(out)
    np.testing.assert_array_equal(minn.load(out).predict(test.inputs), np.load(predictions))
    return [(f"ours: {report['chosen']}", error(test, np.load(predictions)), seconds, report["rate"])]


def darcy(file: Path, budget: float, scratch: Path, peers: bool) -> list[Row]:
    space = fem.FESpace(fem.Mesh.grid(16, 16))
    with np.load(file) as arrays:
        train, test = (fem.Dataset(arrays[f"x_{p}"], arrays[f"y_{p}"], space, space) for p in ("train", "test"))
    rows = [ours(train, test, budget)]
    return rows + (peer("neuraloperator_fno", test, scratch, file, budget) if peers else [])


def parametric(file: Path, budget: float, scratch: Path, peers: bool) -> list[Row]:
    with np.load(file) as arrays:
        outputs = np.atleast_3d(arrays["outputs"])
        space = fem.FESpace(fem.Mesh(arrays["points"], arrays["cells"]), components=outputs.shape[2])
        data = fem.Dataset(arrays["inputs"], outputs.reshape(len(outputs), -1), None, space)
        train, test = data.take(arrays["train"]), data.take(arrays["test"])
    return [ours(train, test, budget), *(peer("reduced_order", test, scratch, file) if peers else [])]


def peer(module: str, test: fem.Dataset, scratch: Path, *arguments: object) -> list[Row]:
    """A contender saves its predictions under its name, and its seconds and rate under that with " cost"."""
    python(f"benchmarks.contenders.{module}", *arguments, scratch / "peer.npz")
    with np.load(scratch / "peer.npz") as found:
        return [(name, error(test, found[name]), *found[f"{name} cost"]) for name in found if f"{name} cost" in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=["brain_recovery", "darcy16", *PARAMETRIC], metavar="NAME")
    parser.add_argument("--time", type=float, help="seconds for each dataset, in place of 120, 90 and 60")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    args = parser.parse_args()
    print(markdown(("data", "model", "test error, %", "training, s", "predictions a second"), []))
    for name in args.names:
        run, budget = {"brain_recovery": (brain, 120), "darcy16": (darcy, 90)}.get(name, (parametric, 60))
        with tempfile.TemporaryDirectory() as scratch:
            rows = run(args.folder / f"{name}.npz", args.time or budget, Path(scratch), not args.alone)
        for model, wrong, seconds, rate in rows:
            print(f"| `{name}` | {model} | {100 * wrong:.3g} | {seconds:.0f} | {rate:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
