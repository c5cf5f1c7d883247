"""How the parameters of a campaign were chosen, and what that leaves untold.

In a factorial design each parameter takes a few levels. In a one-at-a-time design the runs lie on lines through one
base. Either way every run has close neighbours, so leaving it out says little of the inputs in between.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Self

import numpy as np

from fem.categories import indicator_groups
from fem.samples import Samples

_DIGITS = 6  # of a parameter's range, or of its logarithm's, that tell two levels apart
_FILLED = 0.25  # of all combinations of levels: a design that has fewer is factorial only if its levels are few
_FEW_LEVELS = 4  # so many tell too little of how quickly the outputs change between them
_TOO_FEW_LEVELS = 3  # so many cannot check a network between them either


class Kind(StrEnum):
    SCATTERED = "scattered"
    FACTORIAL = "factorial"
    ONE_AT_A_TIME = "one at a time"


@dataclass(frozen=True, eq=False)
class Design:
    """The kind of a design of `width` parameters.

    `levels` has, by column, the rank of each run's value among that parameter's. Categories have none.
    """

    kind: Kind = Kind.SCATTERED
    levels: dict[int, np.ndarray] = field(default_factory=dict)
    width: int = 0

    @classmethod
    def of(cls, samples: Samples) -> Self:
        parameters = parameters_of(samples)
        if parameters is None:
            return cls()
        categories = {column for group in indicator_groups(parameters) for column in group}
        levels = {k: _ranks(values) for k, values in enumerate(parameters.T) if k not in categories and np.ptp(values)}
        if len(levels) < 2:
            return cls()
        points = np.unique(np.column_stack([*levels.values()]), axis=0)
        counts = (points.max(axis=0) + 1).tolist()
        base = [np.bincount(column).argmax() for column in points.T]
        if ((points != base).sum(axis=1) <= 1).all():
            return cls(Kind.ONE_AT_A_TIME, levels, parameters.shape[1])
        repeats_its_levels = 2 * max(counts) <= len(points)
        is_filled = len(points) >= _FILLED * math.prod(counts) or max(counts) <= _FEW_LEVELS
        return cls(Kind.FACTORIAL, levels, parameters.shape[1]) if repeats_its_levels and is_filled else cls()

    def count(self, column: int) -> int:
        """The number of a parameter's levels."""
        return int(self.levels[column].max()) + 1

    @property
    def coarse(self) -> list[int]:
        """The parameters between whose levels a model must be smooth, as no run can show that it is."""
        return [column for column in self.levels if self.count(column) <= _FEW_LEVELS]

    @property
    def can_check_networks(self) -> bool:
        """Whether validation would notice a network that is wrong between the runs."""
        if self.kind is Kind.ONE_AT_A_TIME:
            return False
        return all(self.count(column) > _TOO_FEW_LEVELS for column in self.levels)

    def caveat(self, names: Sequence[str]) -> str | None:
        """What the design cannot tell. `names` are those of the parameters, if they have any."""
        if self.kind is Kind.ONE_AT_A_TIME:
            return (
                "the parameters were varied one at a time, so no run shows how they act together. The errors hold "
                "only while one of them leaves its base value; elsewhere their effects are added, and may be far off. "
                "Add runs that vary all at once"
            )
        if not self.coarse:
            return None
        labels = {column: repr(names[column]) if names else f"parameter {column}" for column in self.coarse}
        few = ", ".join(f"{label} has {self.count(column)}" for column, label in labels.items())
        return (
            f"the design is factorial, with few levels ({few}). No run shows what happens between those levels, so "
            "the errors may be larger there. If values in between matter, add runs at new levels"
        )


def parameters_of(samples: Samples) -> np.ndarray | None:
    """The inputs as `(samples, parameters)`, if they are all plain parameters."""
    if not samples.inputs or any(each.is_field or each.has_steps for each in samples.inputs):
        return None
    return np.array([sample.input_row for sample in samples], np.float64)


def _ranks(values: np.ndarray) -> np.ndarray:
    even = np.log(values) if values.min() > 0 else values
    return np.unique(np.round((even - even.min()) / np.ptp(even), _DIGITS), return_inverse=True)[1]
