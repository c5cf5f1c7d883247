"""Steps in time among samples whose names give their settings, as COMSOL's `T @ t=0.5, k=4` does."""

import re
from dataclasses import replace
from itertools import groupby

from fem.formats.stored import Stored

ENDS = {"first": 0, "last": -1}
_TIME = re.compile(
    r"(?<![^,;_ ])(?:t|[Tt]ime) ?= ?(?P<time>[-+]?[\d.]*\d(?:[eE][-+]?\d+)?)(?:[ _]?(?:[mµunp]?s|min|h|d|a))?"
    r"(?:[,;_ ]+(?=[\w.]+ ?=)|$)"
)


def split_end(wanted: str | None) -> tuple[str | None, str]:
    """The name and the end in `T@last`. A name without one has an empty end."""
    name, at, end = (wanted or "").rpartition("@")
    return (name.strip() or None, end) if at and end in ENDS else (wanted, "")


def with_times(stored: Stored) -> Stored:
    """The samples with the times in their settings, and as runs if each of several settings has a series of them."""
    steps = _steps(stored)
    if not steps:
        return stored
    origins = tuple(replace(origin, time=time) for origin, (_, time) in zip(stored.origins, steps, strict=True))
    runs = tuple((label, len(list(own))) for label, own in groupby(label for label, _ in steps))
    are_series = 1 < len(runs) == len(dict(runs)) and min(count for _, count in runs) > 1
    return replace(stored, origins=origins, runs=runs if are_series else ())


def at_end(stored: Stored, end: str) -> Stored:
    """The "first" or the "last" sample; of a sweep in time, that of each setting."""
    steps = _steps(stored)
    if not steps:
        return stored.take([ENDS[end]])
    by_setting: dict[str, list[int]] = {}
    for sample, (label, _) in enumerate(steps):
        by_setting.setdefault(label, []).append(sample)
    ends = stored.take([samples[ENDS[end]] for samples in by_setting.values()])
    return replace(ends, settings=tuple(by_setting) if len(by_setting) > 1 else (), runs=())


def _steps(stored: Stored) -> list[tuple[str, float]]:
    """For each sample its other settings and its time; nothing unless all have a time."""
    steps = []
    for setting in stored.settings:
        match = _TIME.search(setting)
        if match is None:
            return []
        others = setting[: match.start()] + setting[match.end() :]
        steps.append((others.strip(",;_ "), float(match["time"])))
    return steps if len(steps) == len(stored.origins) else []
