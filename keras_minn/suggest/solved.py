"""A result folder's ``solved.npz``: the parameters of all runs so far, and a small likeness of their outputs."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

import numpy as np

from fem import Dataset
from fem.formats import npz
from fem.output import Output
from fem.space import node_shares
from fem.times import common_grid

from ..numerics.pod import POD

FILE = "solved.npz"
FORMAT_VERSION = 1
_MODES = 64
_VALUES = 2000  # of a sample of each output, drawn at random: they keep the distances between samples to a few percent
_MOST_FOR_MODES = 300  # samples


@dataclass(frozen=True, eq=False)
class Solved:
    """A row for each run. Rows of `outputs` lie as far apart as the runs' outputs, whose norms are `sizes`."""

    parameters: np.ndarray
    outputs: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, *parts: Dataset) -> Self:
        """The runs of all these datasets, which have the same inputs and outputs."""
        rng = np.random.default_rng(0)
        blocks = []
        sizes = []
        for same in zip(*(part.output_parts for part in parts), strict=True):
            size = np.concatenate([each.sizes for each in same])
            blocks.append(_some_values(same, rng) / size.mean())
            sizes.append(size / size.mean())
        rows = np.hstack(blocks)
        basis = POD(None, rows[rng.permutation(len(rows))[:_MOST_FOR_MODES]], _MODES)
        parameters = np.vstack([part.inputs for part in parts]).astype(np.float64)
        return cls(parameters, basis.encode(rows).astype(np.float32), np.linalg.norm(sizes, axis=0))

    def save(self, folder: Path) -> None:
        npz.write(folder / FILE, {"solved_version": FORMAT_VERSION} | vars(self))

    @classmethod
    def load(cls, folder: Path) -> Self:
        if not (folder / FILE).is_file():
            raise FileNotFoundError(f"{folder} has no {FILE}, which earlier releases did not write; train it again")
        with npz.opened(folder / FILE) as arrays:
            npz.check_version(arrays, "solved_version", FORMAT_VERSION)
            return cls(*(arrays[field.name] for field in fields(cls)))


def is_parametric(data: Dataset, shape_is_explained: bool = False) -> bool:
    """Whether a few plain numbers say all about a run."""
    needs_mesh = data.meshes is not None and not shape_is_explained
    return not needs_mesh and not any(part.space or part.loads for part in data.input_parts)


def _some_values(same: tuple[Output, ...], rng: np.random.Generator) -> np.ndarray:
    """Some columns of one output in all the datasets, weighted so that the length of a row is about its L2 norm.

    Runs give them at the times of the first dataset.
    """
    first = same[0]
    times = None if first.times is None else common_grid(first.times)
    steps = 1 if times is None else len(times)
    if first.space is None:
        weights = np.ones(steps * first.dim)
    else:
        weights = np.tile(first.space.mesh.measure * node_shares(first.space).repeat(first.space.components), steps)
    columns = np.sort(rng.choice(len(weights), min(len(weights), _VALUES), replace=False))
    weights = weights[columns] * weights.sum() / weights[columns].sum()
    return np.vstack([each.on(times).rows[:, columns] for each in same]) * np.sqrt(weights)
