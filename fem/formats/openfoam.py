"""OpenFOAM's cases. One that was run in parallel has its results in a folder for each processor."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from fem.formats import by_library
from fem.formats.raw import RawMesh

_TIME = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")


def read(path: Path) -> RawMesh:
    case = path.parent
    processors = [folder for folder in case.glob("processor*") if re.fullmatch(r"processor\d+", folder.name)]
    ends = {_end(folder) for folder in processors}
    is_decomposed = len(ends) == 1 and min(ends) > _end(case)
    raw = by_library.read(path, "decomposed openfoam" if is_decomposed else "openfoam")
    last = max((time for time, _ in raw.steps), default=0.0)
    return replace(raw, check_steps=partial(_check_end, case, last), may_end_in_part=True)


def _end(folder: Path) -> float:
    """The latest time that has a folder, or 0."""
    times = [float(each.name) for each in folder.iterdir() if _TIME.fullmatch(each.name) and each.is_dir()]
    return max(times, default=0.0)


def _check_end(case: Path, last: float) -> None:
    """Refuse a case whose `last` step that was read is not the end of a run."""
    for folder in sorted(case.glob("processor*")):
        if folder.is_dir() and _end(folder) > last:
            raise ValueError(
                f"{folder.name} has results until time {_end(folder):g}, which cannot be read: the processors' "
                "folders are collated, or end at different times. Run reconstructPar."
            )
    if last == 0:
        raise ValueError(
            "the case holds only its initial condition, so its run failed or has not begun. Run it again, or leave "
            "it out. NAME@first reads the initial condition."
        )
