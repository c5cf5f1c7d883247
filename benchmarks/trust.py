"""Bands and warnings on coarse versions of the paper's problems: `python -m benchmarks.trust`.

Each band is calibrated on some samples that did not train the surrogate, and tried on the others.
"""

import warnings

import numpy as np

import fem
import keras_minn as minn
from benchmarks import table
from keras_minn.engines import compared
from keras_minn.experiments.table import EXPERIMENTS
from keras_minn.trust import Trust
from keras_minn.trust.band import Band
from keras_minn.trust.guards import guards_of

PROBLEMS = "distance", "stokes", "advection", "darcy", "porous-media", "area"
TRAINING, SAMPLES, DRAWS, COVERAGE, FEW = 100, 400, 12, 0.9, 24


def coverage(data: fem.Dataset, count: int, predictions: np.ndarray, rng: np.random.Generator) -> float:
    """Of the values that are ever wrong: a fixed boundary would flatter it."""
    order, missed = rng.permutation(len(data)), np.abs(data.outputs - predictions)
    band = Band.of(data.output_parts[0].take(order[:count]), predictions[order[:count]])
    covered = missed[order[count:]] <= band.around(data.output_space, predictions[order[count:]], COVERAGE, None)
    return covered[:, missed.max(axis=0) > 1e-6 * missed.max()].mean()


def alarms(data: fem.Dataset, rng: np.random.Generator) -> list[float]:
    """The shares of sound inputs, and of inputs in a unit a thousand times smaller, that get a warning."""
    few, others = data.take(rng.permutation(len(data))).split(FEW)
    unusual = Trust(None, (), guards_of(few)).unusual
    return [np.mean([bool(unusual(factor * row)) for row in others.inputs]) for factor in (1, 1000)]


def main() -> None:
    warnings.simplefilter("ignore")  # of the short budget
    rows, rng = [], np.random.default_rng(0)
    for name in PROBLEMS:
        kind = fem.problems.BY_NAME[name]
        data = kind(kind.default_mesh(EXPERIMENTS[name].quick_h)).dataset(SAMPLES, jobs=1, progress=False)
        train, rest = data.split(TRAINING)
        ((_, predictions),) = compared(minn.fit_surrogate(train, 5, verbose=0), rest)
        shares = [np.mean([coverage(rest, count, predictions, rng) for _ in range(DRAWS)]) for count in (20, 100)]
        shares += list(np.mean([alarms(data, rng) for _ in range(DRAWS)], axis=0))
        rows.append([name, *(f"{share:.1%}" for share in shares)])
    header = ["problem", "covered, 20 test samples", "100 test samples", "false alarms", "wrong unit caught"]
    table(f"A band for {COVERAGE:.0%}, and warnings after {FEW} samples", header, rows)


if __name__ == "__main__":
    main()
