"""Guess how far a network's error will fall with more time."""

import math

from keras_minn.search.entry import Entry

_MOST_DOUBLINGS = 4  # of the time; further ahead the trend says little
_LEAST_SECONDS = 1e-3  # that an entry counts as trained
_BEST_GAIN, _LEAST_GAIN = 0.5, 0.99  # the error after a doubling, over that before
_OVERFITTED = 0.5  # the training error over the validation error
# The share of its last gain that a network makes with each further doubling. One that overfits has few gains left.
_SLOWING, _SLOWING_IF_OVERFITTED = 0.85, 0.4
_MOST_JITTER = 2.5  # the training error over the validation error


def forecast(entry: Entry, seconds: float, training_count: int) -> float:
    """The error after so many more seconds, if each doubling of the time gains nearly as the last one did."""
    state = entry.state
    if state.finished:
        return math.inf
    doublings = min(_MOST_DOUBLINGS, math.log2(1 + seconds / max(state.seconds, _LEAST_SECONDS)))
    fit = state.training_error / (state.error or 1)
    if entry.base:  # which shows how much harder the training samples are than the validation samples
        fit *= entry.base.state.error / entry.base.state.errors[:training_count].mean()
    gain = min(_LEAST_GAIN, max(_BEST_GAIN, state.error / state.halfway))
    slowing = _SLOWING_IF_OVERFITTED if fit < _OVERFITTED else _SLOWING
    # A training error above the validation error is the jitter of large steps, which the falling rate removes.
    jitter = min(_MOST_JITTER, max(1, fit))
    return state.error * gain ** (doublings * slowing) / jitter**0.5
