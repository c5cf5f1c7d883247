"""The times at which a user asks for a run, against those that the model gives."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fem.checks import real_array
from fem.times import interpolation, slack
from keras_minn.engines import Engine


@dataclass(frozen=True, eq=False)
class AskedTimes:
    """The checked `times` of a call.

    Attributes:
        matrix: from the model's steps to those asked for, or None if they are the same.
        warnings: a sentence if some of them lie beyond the trained span.
    """

    matrix: np.ndarray | None
    warnings: list[str]

    @classmethod
    def of(cls, engine: Engine, times: ArrayLike | None) -> Self:
        """None asks for the model's own steps."""
        if engine.times is None or engine.span is None:
            if times is not None:
                raise ValueError("This surrogate was trained on steady fields, so it takes no `times`. Leave them out.")
            return cls(None, [])
        matrix = None
        latest = engine.times[-1]
        if times is not None:
            wanted = _checked(times, engine.times)
            matrix = interpolation(engine.times, wanted).astype(np.float32)
            latest = wanted.max()
        if latest <= engine.span + slack(engine.times):
            return cls(matrix, [])
        warning = (
            f"The times up to {latest:g} lie beyond the trained span, which ends at {engine.span:g}. "
            "No test error or bound covers them."
        )
        return cls(matrix, [warning])

    def applied_to(self, values: np.ndarray) -> np.ndarray:
        """An output at these times. One that holds for the whole run stays as it is."""
        has_steps = values.ndim == 3
        if self.matrix is None or not has_steps:
            return values
        return self.matrix @ values


def _checked(times: ArrayLike, steps: np.ndarray) -> np.ndarray:
    """A row of finite times that lie between the first and the last of the model's `steps`."""
    wanted = np.atleast_1d(real_array(times, "The times")).astype(np.float64)
    if wanted.ndim != 1 or not len(wanted) or not np.isfinite(wanted).all():
        raise ValueError(f"Expected one or more finite times, of shape (steps,); received {np.array(times)!r}.")
    first, last = steps[0], steps[-1]
    margin = slack(steps)
    outside = wanted[(wanted < first - margin) | (wanted > last + margin)]
    if outside.size:
        time = outside.max()
        remedy = f"Train it with horizon={time:g} (--horizon)" if time > last else "Leave that time out"
        raise ValueError(f"This surrogate answers from time {first:g} to {last:g}, and not at {time:g}. {remedy}.")
    return wanted
