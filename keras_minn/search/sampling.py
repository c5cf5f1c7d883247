"""Tell runs whose steps were saved too seldom for what happens between them.

Where a run is resolved, it goes on from each step in nearly the direction in which it came. An oscillation with `n`
steps to a period turns by `360 / n` degrees at every step. With so few that it turns by a right angle, no model can
tell its phase from one set of inputs to the next, and it may invent oscillations in runs that have none.
"""

import numpy as np

from fem.samples import Samples

_SHARPEST_TURN = 70.0  # degrees at the median step: about five steps to a period
_LEAST_CHANGE = 0.01  # of a run's size, at the median step: less is the solver's noise
_FEWEST_STEPS = 5
_SHARE_OF_RUNS = 0.2  # that must turn so sharply
_JUDGED_RUNS = 40


def sparse_steps_warning(samples: Samples) -> str | None:
    """A warning if some output turns sharply at most steps. Loads that change at every step would explain that."""
    if samples.times is None or any(variable.has_steps for variable in samples.inputs):
        return None
    rows = np.unique(np.linspace(0, len(samples) - 1, _JUDGED_RUNS).astype(int))
    turns = []
    for sample in samples.take(rows):
        assert sample.times is not None
        turns.append([_usual_turn(values[: len(sample.times)]) for values in sample.outputs])
    for variable, own in zip(samples.outputs, np.transpose(turns), strict=True):
        sharp = own[own > _SHARPEST_TURN]
        if len(sharp) >= _SHARE_OF_RUNS * len(own):
            return (
                f"the steps are too far apart for what happens between them: in {len(sharp) / len(own):.0%} of the "
                f"runs, {variable.name!r} swings back and forth within about {360 / np.median(sharp):.0f} steps. "
                "Predictions may then show oscillations that are not there, and times between the steps are wrong. "
                "Save ten steps or more to a period, or learn a mean and an amplitude instead"
            )
    return None


def _usual_turn(steps: np.ndarray) -> float:
    """The median angle in degrees between one change and the next; zero for a run that is short or hardly changes."""
    if len(steps) < _FEWEST_STEPS:
        return 0.0
    states = steps.reshape(len(steps), -1).astype(np.float64)
    changes = np.diff(states, axis=0)
    lengths = np.linalg.norm(changes, axis=1)
    if np.median(lengths) <= _LEAST_CHANGE * np.linalg.norm(states, axis=1).mean():
        return 0.0
    products = np.einsum("sd,sd->s", changes[1:], changes[:-1])
    # The sums over neighbouring steps let a standing wave, which only ever goes on or back, show its period too.
    scales = (lengths[1:] ** 2 + lengths[:-1] ** 2) / 2
    cosines = (products[1:] + products[:-1]) / (scales[1:] + scales[:-1]).clip(np.finfo(float).tiny)
    return float(np.degrees(np.arccos(np.median(cosines).clip(-1, 1))))
