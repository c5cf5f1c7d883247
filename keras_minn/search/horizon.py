"""The steps that a model must take after the end of its runs."""

import math

import numpy as np

from fem.samples import Samples
from fem.times import slack

_MOST_STEPS = 10_000


def times_beyond(samples: Samples, horizon: float | None) -> np.ndarray:
    """The times after the runs' last that reach the `horizon`, in steps as long as their last."""
    if horizon is None:
        return np.zeros(0)
    times = samples.times
    if times is None:
        raise ValueError(
            "a horizon needs runs in time, and these samples are steady; give their times, or leave it out"
        )
    step = times[-1] - times[-2]
    count = max(0, math.ceil((horizon - times[-1] - slack(times)) / step))
    if count and any(variable.has_steps for variable in samples.inputs):
        raise ValueError(
            f"the load histories end at time {times[-1]:g}, so nothing is known of the loads up to the horizon "
            f"{horizon:g}; train on runs that last that long, or describe the loads by parameters"
        )
    if count > _MOST_STEPS:
        raise ValueError(
            f"the horizon {horizon:g} lies {count:,} steps after the runs' end at {times[-1]:g}, and the limit is "
            f"{_MOST_STEPS:,}; give it in the unit of the times"
        )
    return times[-1] + step * np.arange(1, count + 1)
