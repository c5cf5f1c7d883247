"""The table `inputs` of a study file: for each input, the values that it may take.

Each kind maps shares between 0 and 1 to its values. Even shares thus give random draws of it, and the same shares serve
any kind. A level of a category counts as its number.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from .section import Section, is_list, is_number

Value: TypeAlias = float | str

_PLANNED_DEVIATIONS = 4  # on each side of the mean, since a probability of 1e-4 lies 3.7 of them out
_LEAST_SHARE = 1e-15  # the normal quantile of 0 is infinite
_KINDS = "a number, a list of choices, { from = 4, to = 10 }, { normal = [mean, deviation] } or { lognormal = [...] }"


class Input(ABC):
    """The values that one input may take."""

    @abstractmethod
    def at(self, shares: np.ndarray) -> np.ndarray:
        """The quantiles at these shares."""

    @abstractmethod
    def share_of(self, numbers: np.ndarray) -> np.ndarray:
        """The inverse of `at`. A whole number or a choice gives the middle of its shares."""

    @property
    def count(self) -> float:
        """How many values it has."""
        return math.inf

    @property
    def planned(self) -> "Input":
        """What the runs should cover evenly."""
        return self

    def value(self, number: float) -> Value:
        """One of the numbers that `at` gives, as a person writes it."""
        return float(number)

    def number(self, value: Value) -> float:
        """The inverse of `value`. It is NaN for a value that is none of this input's kind."""
        return math.nan if isinstance(value, str) else float(value)


@dataclass(frozen=True)
class Range(Input):
    """Any number from `low` to `high`, evenly or evenly in the logarithm; or any whole number."""

    low: float
    high: float
    log: bool = False
    integer: bool = False

    def at(self, shares: np.ndarray) -> np.ndarray:
        start, end = self._even_ends
        even = start + shares * (end - start)
        numbers = np.exp(even) if self.log else even
        return (numbers.round() if self.integer else numbers).clip(self.low, self.high)

    def share_of(self, numbers: np.ndarray) -> np.ndarray:
        start, end = self._even_ends
        even = np.log(np.maximum(numbers, np.finfo(float).tiny)) if self.log else numbers
        return (even - start) / (end - start)

    @property
    def count(self) -> float:
        return self.high - self.low + 1 if self.integer else math.inf

    @property
    def _even_ends(self) -> np.ndarray:
        margin = 0.5 if self.integer else 0  # so that the first and the last are as likely as the others
        ends = np.array([self.low - margin, self.high + margin])
        return np.log(ends) if self.log else ends


@dataclass(frozen=True)
class Scatter(Input):
    """A normal or a lognormal distribution. `mean` and `deviation` are those of the input, and not of its logarithm."""

    mean: float
    deviation: float
    log: bool = False

    def at(self, shares: np.ndarray) -> np.ndarray:
        return self._at_score(ndtri(np.clip(shares, _LEAST_SHARE, 1 - _LEAST_SHARE)))

    def share_of(self, numbers: np.ndarray) -> np.ndarray:
        centre, spread = self._normal
        even = np.log(np.maximum(numbers, np.finfo(float).tiny)) if self.log else numbers
        return ndtr((even - centre) / spread)

    @property
    def planned(self) -> Range:
        """Runs that were drawn from the distribution would teach nothing of its tails, where things fail."""
        low, high = self._at_score(np.array([-_PLANNED_DEVIATIONS, _PLANNED_DEVIATIONS])).tolist()
        return Range(low, high, self.log)

    @property
    def _normal(self) -> tuple[float, float]:
        if not self.log:
            return self.mean, self.deviation
        variance = math.log1p((self.deviation / self.mean) ** 2)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)

    def _at_score(self, scores: np.ndarray) -> np.ndarray:
        centre, spread = self._normal
        even = centre + spread * scores
        return np.exp(even) if self.log else even


@dataclass(frozen=True)
class Choice(Input):
    """One of some names, or of some numbers. A fixed input is a choice of one."""

    options: tuple[Value, ...]

    def at(self, shares: np.ndarray) -> np.ndarray:
        return np.floor(shares * self.count).clip(0, self.count - 1)

    def share_of(self, numbers: np.ndarray) -> np.ndarray:
        return (numbers + 0.5) / self.count

    @property
    def count(self) -> float:
        return len(self.options)

    @property
    def is_text(self) -> bool:
        return isinstance(self.options[0], str)

    def value(self, number: float) -> Value:
        return self.options[int(number)]

    def number(self, value: Value) -> float:
        return self.options.index(value) if value in self.options else math.nan


def inputs_of(study: Section) -> dict[str, Input]:
    """The inputs that the file lists, in its order."""
    section = study.table("inputs")
    return {name: _input(section, name) for name in section.keys}


def _input(section: Section, name: str) -> Input:
    given = section.values[name]
    if isinstance(given, dict):
        return _distribution(section.table(name))
    options = list(given) if is_list(given) else [given]
    if options and all(map(is_number, options)):
        options = [float(option) for option in options]
    elif not options or not all(isinstance(option, str) and option.strip() for option in options):
        section.expected(name, _KINDS)
    if len(set(options)) < len(options):
        section.expected(name, "a list of different choices")
    return Choice(tuple(options))


def _distribution(section: Section) -> Input:
    section.allow(["from", "to", "log", "integer", "normal", "lognormal"])
    if "normal" not in section and "lognormal" not in section:
        return _range(section)
    kind = section.one_of(["normal", "lognormal"])
    section.allow([kind], "key of an input with scatter")
    mean, deviation = section.numbers(kind, "[mean, deviation]", [2])
    if deviation <= 0:
        section.expected(kind, "[mean, deviation], with a deviation above 0")
    if kind == "lognormal" and mean <= 0:
        section.expected(kind, "[mean, deviation] of the input itself, and so with a mean above 0")
    return Scatter(mean, deviation, log=kind == "lognormal")


def _range(section: Section) -> Range:
    found = Range(section.number("from"), section.number("to"), section.flag("log"), section.flag("integer"))
    if found.high <= found.low:
        section.expected("to", f"greater than `from`, which is {found.low:g}")
    if found.log and found.low <= 0:
        section.expected("from", "above 0 in a logarithmic range")
    for key, end in (("from", found.low), ("to", found.high)):
        if found.integer and not end.is_integer():
            section.expected(key, "a whole number, as `integer` is true")
    return found
