"""EnSight's cases. VTK picks a step by its time, and fills a variable's text that is cut short with zeros."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from fem.formats import _scan, by_library
from fem.formats.raw import Fields, RawMesh

_VARIABLE = re.compile(
    r"(?m)^\s*(?:scalar|vector|tensor \w+) per (?:node|element):[ \t]*"
    r'(?:(?P<set>\d+)[ \t]+)?(?:\d+[ \t]+)?(?P<name>\S+)[ \t]+"?(?P<file>[^"\r\n]*[^"\s])'
)
_NO_VALUES = re.compile(rb"(?im)^[ \t]*part\s+\d+|^[ \t]*(?!nan|inf)[a-z].*")  # a part's number, and keywords
_VALUE = re.compile(rb"(?i)[-+]?(?:[\d.]+(?:e[-+]?\d+)?|nan|inf)")  # fixed columns leave no room before a minus
_SINGLE_ROUNDING = 1e-6  # VTK may keep the times in single precision


@dataclass(frozen=True)
class _TimeSet:
    """Times, and for each the number that stands in the names of its files."""

    times: list[float]
    numbers: list[int]


def read(path: Path) -> RawMesh:
    case = re.sub(r"(?m)^\s*#.*", "", _scan.string(_scan.load(path)))
    raw = by_library.read(path, "ensight")
    sets = _time_sets(case)
    variables = {match["name"]: match for match in _VARIABLE.finditer(case)}

    def checked(load: Callable[[], RawMesh], time: float) -> RawMesh:
        step = load()
        files = {name: path.parent / _file_at(variable, sets, time) for name, variable in variables.items()}
        return replace(step, point_data=_counted(step.point_data, files), cell_data=_counted(step.cell_data, files))

    steps = [(time, partial(checked, load, time)) for time, load in raw.steps]
    first = raw if steps else checked(lambda: raw, 0.0)
    return replace(first, steps=steps, check_steps=partial(_check_times, sets))


def _time_sets(case: str) -> dict[int, _TimeSet]:
    sets = {}
    _, *parts = re.split(r"time set:\s*(\d+)", case)
    for number, text in zip(parts[::2], parts[1::2], strict=True):
        times = _listed(text, "time values")
        (start,) = _listed(text, "filename start number") or [0]
        (increment,) = _listed(text, "filename increment") or [1]
        numbers = _listed(text, "filename numbers") or [start + k * increment for k in range(len(times))]
        sets[int(number)] = _TimeSet(times, list(map(int, numbers)))
    return sets


def _listed(text: str, key: str) -> list[float]:
    match = re.search(rf"{key}:((?:\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?)+)", text)
    return [float(value) for value in _VALUE.findall(match[1].encode())] if match else []


def _check_times(sets: dict[int, _TimeSet]) -> None:
    for each in sets.values():
        if (np.diff(np.array(each.times, np.float32)) <= 0).any():
            raise ValueError("its times do not rise, so its steps cannot be told apart. Number them in the case file.")


def _file_at(variable: re.Match[str], sets: dict[int, _TimeSet], time: float) -> str:
    """The name of a variable's file at a time."""
    own = sets.get(int(variable["set"] or min(sets, default=1)))
    if own is None or not own.times or len(own.numbers) < len(own.times):
        return variable["file"]
    reached = np.count_nonzero(np.array(own.times) <= time + _SINGLE_ROUNDING * abs(time))
    number = own.numbers[max(int(reached), 1) - 1]
    return re.sub(r"\*+", lambda stars: f"{number:0{len(stars[0])}}", variable["file"])


def _counted(data: Fields, files: dict[str, Path]) -> Fields:
    return {name: partial(_whole, load, files[name]) if name in files else load for name, load in data.items()}


def _whole(load: Callable[[], np.ndarray], file: Path) -> np.ndarray:
    """A variable's values, if its file holds as many."""
    values = load()
    if not file.is_file():
        return values
    data = file.read_bytes()
    count = np.ma.count(values)
    if b"partial" in data:  # it lists some nodes only, and the others become NaN
        return values
    if b"\0" in data:
        is_short = len(data) < count * np.dtype(np.float32).itemsize
    else:
        body = data.partition(b"\n")[2]
        *_, before, last = [b"", *body.split(b"\n")]
        ends_within_a_number = bool(last) and b"e" in before.lower() and len(last.strip()) < len(before.strip(b" -\r"))
        is_short = ends_within_a_number or len(_VALUE.findall(_NO_VALUES.sub(b"", body))) < count
    if is_short:
        raise ValueError(f"{file.name} is cut short: it lacks some of its {count:,} values. Copy or export it again.")
    return values
