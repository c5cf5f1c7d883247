"""The choices that shape a training set. A checkpoint stores them."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem.samples import Samples
from keras_minn.domain.shared_levels import SharedLevels
from keras_minn.networks.storage import from_objects, to_objects

_VALIDATION_SHARE = 0.12
_FEWEST_VALIDATED = 16  # fewer samples cannot tell two networks apart
_FEWEST_RUNS = 8  # a run's error is a mean over its steps, and so varies less
_MOST_VALIDATED = 120  # more only slow the checks
_FEWEST_FOR_BASES = 50  # samples, however short the time
_MOST_FOR_BASES = 1000  # the cost of a basis grows with their square
_BASIS_SPEED = 5e8  # multiply-adds for each second of the budget: a twentieth of it, on a slow machine


@dataclass(frozen=True, eq=False)
class Plan:
    """How samples are split, scaled and reduced.

    Attributes:
        validation: how many samples are held back.
        basis_samples: how many give the POD bases.
        floors: for each component of each input, positive if it enters by its logarithm.
        tolerance: the share of the outputs' variation that their basis may miss: about the rounding of float32.
        last: how many of the validation samples are simply the last ones. The others are drawn at random.
        levels: that remeshed shapes share, if they are taken over from an earlier model.
    """

    validation: int
    basis_samples: int
    floors: np.ndarray
    tolerance: float = 1e-6
    last: int = 0
    levels: SharedLevels | None = None

    @classmethod
    def of(cls, samples: Samples, seconds: float) -> Self:
        """The plan for a budget of so many seconds, with no logarithms."""
        count = len(samples)
        fewest = min(_FEWEST_VALIDATED if samples.times is None else _FEWEST_RUNS, count // 3)
        validation = min(_MOST_VALIDATED, max(fewest, math.ceil(_VALIDATION_SHARE * count)))
        floors = np.zeros(sum(variable.components for variable in samples.inputs))
        return cls(validation, min(count, affordable_basis(samples, seconds)), floors)

    def extended(self, added: int, keep_bases: bool) -> Self:
        """The plan with so many more samples at the end. The same ones train, so all scalings stay as they are."""
        may_grow = self.basis_samples < _MOST_FOR_BASES and not keep_bases
        basis_samples = self.basis_samples + added if may_grow else self.basis_samples
        return replace(self, validation=self.validation + added, basis_samples=basis_samples, last=self.last + added)

    def to_plain(self) -> dict[str, Any]:
        return vars(self) | {"levels": to_objects(self.levels) if self.levels else None}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> Self:
        levels: Any = from_objects(stored["levels"]) if stored["levels"] else None
        return cls(**stored | {"levels": levels})


def affordable_basis(samples: Samples, seconds: float) -> int:
    """How many samples a POD has time for. It takes three products of their number squared by their width."""
    mesh = samples.meshes[0]
    width = sum(each.width(mesh) for each in samples.inputs) + sum(each.dim(mesh) for each in samples.outputs)
    affordable = int(math.sqrt(seconds * _BASIS_SPEED / (3 * width)))
    return min(_MOST_FOR_BASES, max(_FEWEST_FOR_BASES, affordable))
