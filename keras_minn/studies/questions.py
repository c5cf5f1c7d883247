"""The four questions of a study file, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..campaign.section import Section

_QUESTIONS = ("sensitivity", "optimize", "reliability", "calibrate")
_COVERAGE = 0.95  # of the intervals that hold a design's constraints


@dataclass(frozen=True)
class Limit:
    """A `quantity` is beyond its limit if it lies above `value`; or below it, if `sign` is -1."""

    quantity: str
    value: float
    sign: int

    def excess(self, values: np.ndarray) -> np.ndarray:
        return self.sign * (values - self.value)


@dataclass(frozen=True)
class Aim:
    """A `quantity` to minimise; or to maximise, if `sign` is -1."""

    quantity: str
    sign: int


@dataclass(frozen=True)
class Goal:
    """One or two `aims`, and `limits` that must hold over the whole interval of this `coverage`."""

    aims: Sequence[Aim]
    limits: Sequence[Limit]
    coverage: float

    @property
    def quantities(self) -> list[str]:
        return list(dict.fromkeys([*(aim.quantity for aim in self.aims), *quantities_of(self.limits)]))


@dataclass(frozen=True)
class Measurement:
    quantity: str
    value: float
    deviation: float


@dataclass(frozen=True)
class Questions:
    """What the file asks. A question that it leaves out is empty, or None."""

    sensitivity: Sequence[str]
    goal: Goal | None
    failure: Sequence[Limit]
    measurements: Sequence[Measurement]

    @classmethod
    def of(cls, study: Section, quantities: Sequence[str]) -> Self:
        if not any(name in study for name in _QUESTIONS):
            raise ValueError(f"Found no question in {study.source}. Add one of the tables {list(_QUESTIONS)}.")
        if not quantities:
            study.expected("quantities", 'a table with a number that follows from an output, as peak = { max = "u" }')
        return cls(
            _sensitivity(study, quantities),
            _goal(study, quantities),
            _failure(study, quantities),
            _measurements(study, quantities),
        )

    @property
    def quantities(self) -> list[str]:
        """All that some question is about."""
        names = [*self.sensitivity, *quantities_of(self.failure), *(each.quantity for each in self.measurements)]
        return list(dict.fromkeys([*(self.goal.quantities if self.goal else ()), *names]))


def quantities_of(limits: Sequence[Limit]) -> list[str]:
    return list(dict.fromkeys(limit.quantity for limit in limits))


def _sensitivity(study: Section, quantities: Sequence[str]) -> list[str]:
    if "sensitivity" not in study:
        return []
    section = study.table("sensitivity")
    section.allow(["of"])
    return section.names("of", quantities, "quantity") if "of" in section else list(quantities)


def _goal(study: Section, quantities: Sequence[str]) -> Goal | None:
    if "optimize" not in study:
        return None
    section = study.table("optimize")
    section.allow(["minimize", "maximize", "at_most", "at_least", "coverage"])
    aims = []
    for key, sign in (("minimize", 1), ("maximize", -1)):
        if key in section:
            aims += [Aim(name, sign) for name in section.names(key, quantities, "quantity")]
    if len({aim.quantity for aim in aims}) != len(aims) or len(aims) not in (1, 2):
        section.refuse("", f"must `minimize` or `maximize` one quantity, or two different ones; it names {len(aims)}.")
    coverage = section.number("coverage") if "coverage" in section else _COVERAGE
    if not 0 < coverage < 1:
        section.expected("coverage", "a number between 0 and 1")
    return Goal(aims, _limits(section, "at_most", "at_least", quantities), coverage)


def _failure(study: Section, quantities: Sequence[str]) -> list[Limit]:
    if "reliability" not in study:
        return []
    section = study.table("reliability")
    section.allow(["above", "below"])
    limits = _limits(section, "above", "below", quantities)
    if not limits:
        section.expected("above", "a limit there or under `below`, such as { peak = 260 }")
    return limits


def _limits(section: Section, upper: str, lower: str, quantities: Sequence[str]) -> list[Limit]:
    limits = []
    for key, sign in ((upper, 1), (lower, -1)):
        table = section.table(key, "{ peak = 250 }")
        table.allow(quantities, "quantity")
        limits += [Limit(name, table.number(name), sign) for name in table.keys]
    return limits


def _measurements(study: Section, quantities: Sequence[str]) -> list[Measurement]:
    if "calibrate" not in study:
        return []
    section = study.table("calibrate")
    section.allow(["measured"])
    example = "{ tip = [1.32, 0.01] }"
    table = section.table("measured", example)
    table.allow(quantities, "quantity")
    if not table.keys:
        section.expected("measured", f"a value and its deviation for one or more quantities, such as {example}")
    measurements = []
    for name in table.keys:
        value, deviation = table.numbers(name, "[value, deviation]", [2])
        if deviation <= 0:
            table.expected(name, "[value, deviation], with a deviation above 0")
        measurements.append(Measurement(name, value, deviation))
    return measurements
