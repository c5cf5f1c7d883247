"""A result folder's ``failed.npz``: where runs failed or were left out, to warn of predictions there.

The surrogate has learnt nothing at such a place, and the solver may have failed for a reason, such as buckling. A
prediction is there if the nearest run of the campaign, with each parameter scaled to its range, is one that failed.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import scipy

from fem import Dataset
from fem.formats import npz

from .guards import Finding, Subject

FILE = "failed.npz"
FORMAT_VERSION = 1
_DECADES = 100.0  # a positive parameter whose ends differ by this factor is measured by its logarithm


@dataclass(frozen=True, eq=False)
class Failures:
    """The `inputs`, `labels` and `causes` of the runs that failed, and the inputs of the `sound` ones, as rows."""

    inputs: np.ndarray
    labels: np.ndarray
    causes: np.ndarray
    sound: np.ndarray

    @classmethod
    def of(cls, data: Dataset) -> Self | None:
        """Those of a dataset whose inputs are all plain parameters, if it has any. A sound repeat clears a place."""
        if not data.input_parts or any(part.space or part.loads for part in data.input_parts):
            return None
        sound = data.inputs.astype(np.float64)
        known = [run for run in data.failed if run.parameters is not None]
        runs = [run for run in known if not (sound == run.parameters).all(axis=1).any()]
        if not runs:
            return None
        inputs = np.array([run.parameters for run in runs], np.float64)
        return cls(inputs, np.array([run.label for run in runs]), np.array([str(run.cause) for run in runs]), sound)

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """For each row of inputs, the number of the failed run that it lies at, or -1 if a sound run is nearer."""
        _, runs = self._tree.query(self._scaled(rows))
        return np.where(runs < len(self.inputs), runs, -1)

    def clearance(self, rows: np.ndarray) -> np.ndarray:
        """For each row of inputs, how many times farther it lies from a failed run than from a sound one."""
        distances = scipy.spatial.distance.cdist(self._scaled(rows), self._scaled(self._runs))
        to_failed, to_sound = np.hsplit(distances, [len(self.inputs)])
        return to_failed.min(axis=1) / to_sound.min(axis=1).clip(1e-12)

    def findings(self, rows: np.ndarray) -> list[Finding]:
        """One finding for all the rows that lie where runs failed, if any do."""
        runs = self.nearest(rows)
        affected = np.flatnonzero(runs >= 0)
        if not len(affected):
            return []
        first = runs[affected[0]]
        label = str(self.labels[first])
        text = f"the inputs are nearest to those of run {label!r}, which failed and was left out ({self.causes[first]})"
        return [Finding(affected, len(rows), Subject.INPUT, text)]

    def save(self, folder: Path) -> None:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        npz.write(folder / FILE, {"failed_version": FORMAT_VERSION} | arrays)

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        """Those of a result folder. It has none if no run failed, or if an earlier release wrote it."""
        if not (folder / FILE).is_file():
            return None
        with npz.opened(folder / FILE) as arrays:
            npz.check_version(arrays, "failed_version", FORMAT_VERSION)
            return cls(*(arrays[field.name] for field in fields(cls)))

    @cached_property
    def _runs(self) -> np.ndarray:
        return np.vstack([self.inputs, self.sound])

    @cached_property
    def _tree(self) -> "scipy.spatial.cKDTree":
        return scipy.spatial.cKDTree(self._scaled(self._runs))

    def _scaled(self, rows: np.ndarray) -> np.ndarray:
        """The rows within the campaign's ranges, each of which becomes 1 long."""
        least = self._runs.min(axis=0)
        greatest = self._runs.max(axis=0)
        values = np.vstack([least, greatest, rows.clip(least, greatest)])
        np.log(values, out=values, where=(least > 0) & (greatest > _DECADES * least))
        lengths = values[1] - values[0]
        return (values[2:] - values[0]) / np.where(lengths > 0, lengths, 1)
