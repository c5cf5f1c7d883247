"""How well the peak of a field is predicted, which its L2 error may hide."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem.output import reference_sizes

from ..trust.held_out import HeldOut
from ..trust.quantity import Quantity, peak

_COVERAGE = 0.9


@dataclass(frozen=True)
class PeakFigures:
    """The figures of a field's largest magnitude, over the held-out runs.

    Attributes:
        error, error_worst: the mean and the largest error, relative to the peak without any offset.
        bias: the mean relative error with its sign, which is negative if the peak is predicted too low.
        shortfall: by how much it was too low at most, in the field's own unit.
        interval: the median relative half width of its 90% interval; None if the runs are too few for one.
    """

    error: float
    error_worst: float
    bias: float
    shortfall: float
    interval: float | None

    @classmethod
    def of(cls, held_out: HeldOut, number: int) -> Self:
        """Those of the output with this `number`."""
        output = held_out.samples.output_parts[number]
        outcomes = held_out.outcomes(Quantity(output.name, peak))
        offset = 0.0 if output.offset is None else np.linalg.norm(output.offset)
        sizes = reference_sizes(np.abs(outcomes.truth - offset), is_field=True)
        errors = (outcomes.predicted - outcomes.truth) / sizes
        shortfall = np.max(outcomes.truth - outcomes.predicted, initial=0)

        interval = None
        doubts = held_out.doubts_of(number)
        with suppress(ValueError):  # too few runs
            margins = outcomes.margin(doubts).at(outcomes.predicted, doubts, _COVERAGE)
            interval = float(np.median(margins / sizes))
        return cls(np.abs(errors).mean(), np.abs(errors).max(), errors.mean(), shortfall, interval)
