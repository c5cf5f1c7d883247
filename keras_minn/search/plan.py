"""The choices that shape a training set. A checkpoint stores them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem.samples import Samples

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
    """

    validation: int
    basis_samples: int
    floors: np.ndarray
    tolerance: float = 1e-6

    @classmethod
    def of(cls, samples: Samples, seconds: float) -> Self:
        """The plan for a budget of so many seconds, with no logarithms."""
        count = len(samples)
        fewest = min(_FEWEST_VALIDATED if samples.times is None else _FEWEST_RUNS, count // 3)
        validation = min(_MOST_VALIDATED, max(fewest, math.ceil(_VALIDATION_SHARE * count)))
        floors = np.zeros(sum(variable.components for variable in samples.inputs))
        return cls(validation, min(count, affordable_basis(samples, seconds)), floors)


def affordable_basis(samples: Samples, seconds: float) -> int:
    """How many samples a POD has time for. It takes three products of their number squared by their width."""
    mesh = samples.meshes[0]
    width = sum(each.width(mesh) for each in samples.inputs) + sum(each.dim(mesh) for each in samples.outputs)
    affordable = int(math.sqrt(seconds * _BASIS_SPEED / (3 * width)))
    return min(_MOST_FOR_BASES, max(_FEWEST_FOR_BASES, affordable))
