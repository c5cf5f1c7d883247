"""What the checks of input fields add to the time of the quickest models: `python -m benchmarks.checks FOLDER`.

FOLDER holds `composite.npz`, which `docs/performance.md` lists.
"""

import sys
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import fem
import keras_minn as minn
from benchmarks import table

BATCH, REPEATS, SECONDS, RATE = 1000, 20, 15, 30_000


def smoothed() -> fem.Dataset:
    """Random fields on 4,096 nodes, and a linear map of them."""
    space = fem.FESpace(fem.Mesh.grid(64, 64))
    x, y = space.nodes.T
    orders = np.array([(i, j) for i in range(10) for j in range(10)])
    waves = np.cos(np.pi * orders[:, :1] * x) * np.cos(np.pi * orders[:, 1:] * y)
    decay = 1 / (1 + (orders**2).sum(axis=1))
    amounts = decay * np.random.default_rng(0).normal(size=(250, len(orders)))
    return fem.Dataset(amounts @ waves, (amounts * decay) @ waves, space)


def composite(folder: Path) -> fem.Dataset:
    with np.load(folder / "composite.npz") as arrays:
        space = fem.FESpace(fem.Mesh(arrays["points"], arrays["cells"]))
        return fem.Dataset(arrays["inputs"], arrays["outputs"], space)


def row_of(data: fem.Dataset) -> list[str]:
    train, test = data.split(len(data) * 4 // 5)
    surrogate = minn.train(train, SECONDS, test=test, rate=RATE, verbose=0)
    inputs = np.resize(data.inputs, (BATCH, data.inputs.shape[1])).astype(np.float32)
    calls = [partial(surrogate.predict, inputs, warn=warn) for warn in (False, True)]
    unchecked, checked = (np.median(timeit.repeat(call, number=1, repeat=REPEATS)) for call in calls)
    report = surrogate.report
    model = [f"{inputs.shape[1]:,}", report["chosen"], f"{100 * report['test_error']:.2g}", f"{report['seconds']:.0f}"]
    return [*model, f"{1e3 * unchecked:.1f}", f"{1e3 * checked:.1f}", f"{BATCH / checked:,.0f}"]


def main(folder: str) -> None:
    warnings.simplefilter("ignore")
    header = "nodes", "model", "error, %", "training, s", "unchecked, ms", "checked, ms", "predictions a second"
    table(f"A batch of {BATCH:,} in float32", header, [row_of(smoothed()), row_of(composite(Path(folder)))])


if __name__ == "__main__":
    main(*sys.argv[1:])
