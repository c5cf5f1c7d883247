"""A result folder's ``runs.npz``: which runs the model knows, and the held-out predictions of those that it learnt.

A model that has learnt its test runs would flatter them. So their predictions from before are kept, and so is the
model that made them, as ``held_out_surrogate.npz``, if later training can start from its networks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from fem import Dataset
from fem.formats import npz
from fem.shapes import stacked

from ..engines import Compared, Engine, compared
from ..engines.comparison import at_steps_of
from ..networks.model import Model
from ..networks.storage import read_model, write_model

FILE = "runs.npz"
SCORED_FILE = "held_out_surrogate.npz"
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Runs:
    """What is kept of the runs beside the test samples. Folders of earlier releases have none of it.

    Attributes:
        ids: the `run_ids` of all runs that training was given.
        predictions: of each output of the test samples, end to end, if the model has since learnt those.
        scored: the model that made them.
    """

    ids: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))
    predictions: Sequence[np.ndarray] = ()
    scored: Model | None = None

    @classmethod
    def with_predictions(cls, ids: np.ndarray, pairs: Sequence[Compared], scored: Model | None) -> Self:
        flat = [np.concatenate([row.ravel() for row in predictions], dtype=np.float32) for _, predictions in pairs]
        return cls(ids, flat, scored)

    def held_out(self, engine: Engine, test: Dataset) -> list[Compared]:
        """The held-out predictions of `test`: those that were kept, or else the model's own."""
        return self.pairs(test, engine.times) if self.predictions else compared(engine, test)

    def pairs(self, test: Dataset, times: np.ndarray | None) -> list[Compared]:
        """Each output of `test` with its kept predictions. `times` are those of the model."""
        pairs = []
        for output, flat in zip(test.output_parts, self.predictions, strict=True):
            truth = at_steps_of(times, output)
            ends = np.cumsum([row.size for row in truth.values])
            if ends[-1] != len(flat):
                raise ValueError(f"{FILE} does not fit the folder's test samples. Restore both files, or train again.")
            rows = [own.reshape(row.shape) for own, row in zip(np.split(flat, ends[:-1]), truth.values, strict=True)]
            pairs.append(Compared(truth, stacked(rows)))
        return pairs

    def save(self, folder: Path) -> None:
        if not len(self.ids):
            return
        predictions = {f"predictions_{k}": flat for k, flat in enumerate(self.predictions)}
        npz.write(folder / FILE, {"runs_version": FORMAT_VERSION, "ids": self.ids, **predictions})
        if self.scored is not None:
            write_model(folder / SCORED_FILE, self.scored)

    @classmethod
    def load(cls, folder: Path) -> Self:
        if not (folder / FILE).is_file():
            return cls()
        with npz.opened(folder / FILE) as arrays:
            npz.check_version(arrays, "runs_version", FORMAT_VERSION)
            count = sum(name.startswith("predictions_") for name in arrays)
            ids = arrays["ids"]
            predictions = [arrays[f"predictions_{k}"] for k in range(count)]
        scored = read_model(folder / SCORED_FILE)[0] if (folder / SCORED_FILE).is_file() else None
        return cls(ids, predictions, scored)
