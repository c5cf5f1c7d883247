"""The inputs of a study, and how they become the rows that a surrogate takes.

A search works on shares: a column between 0 and 1 for each input that varies. Even shares are random draws of the
inputs, whatever their kinds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem import Dataset
from fem.categories import Category, entries_of
from fem.formats.names import listed
from fem.formats.table import key
from fem.formats.text import spellings

from ..campaign.design import Row
from ..campaign.inputs import Choice, Input, Range, Scatter, inputs_of
from ..campaign.section import Section, choices
from ..numerics.spacing import is_logarithmic
from ..surrogate.surrogate import Surrogate

_MOST_WHOLE = 20  # values, in a range that is left out and taken for whole numbers; more are rounded sizes


@dataclass(frozen=True, eq=False)
class Parameter:
    """One input of the surrogate.

    Attributes:
        values: those that the study gives it.
        columns: its column; or for a category, that of each of the options in `values`.
        trained: its least and its greatest value in training; None for a category.
    """

    name: str
    values: Input
    columns: tuple[int, ...]
    trained: tuple[float, float] | None

    def fill(self, rows: np.ndarray, numbers: np.ndarray) -> None:
        """Write what `values.at` gave into the surrogate's `rows`."""
        if self.trained is None:
            rows[np.arange(len(rows)), np.take(self.columns, numbers.astype(int))] = 1
        elif isinstance(self.values, Choice):
            rows[:, self.columns[0]] = np.take(self.values.options, numbers.astype(int))
        else:
            rows[:, self.columns[0]] = numbers


@dataclass(frozen=True, eq=False)
class Space:
    """All inputs of the surrogate, whose rows have this `width`. The solver may take some `constants` too."""

    parameters: Sequence[Parameter]
    width: int
    constants: Row

    @classmethod
    def of(cls, study: Section, surrogate: Surrogate, for_solver: Sequence[str] = ()) -> Self:
        """An input that the file leaves out takes its trained range. Those `for_solver` may be fixed and unknown."""
        known = surrogate.test
        _check_takes_parameters(known)
        section = study.table("inputs")
        given = inputs_of(study)
        width = known.inputs.shape[1]
        names = known.parameter_names or [str(column) for column in range(width)]
        ranges = surrogate.trust.parameter_ranges()
        parameters = []
        for entry in entries_of(known.categories, width):
            if isinstance(entry, Category):
                name = _name_of_category(entry, given)
                parameters.append(_category(section, name, given.pop(name, Choice(entry.levels)), entry))
                continue
            name = _name_in_file(names[entry], list(given), names)
            values = given.pop(name) if name in given else _as_trained(ranges[:, entry], known.inputs[:, entry])
            low, _, high = ranges[:, entry].tolist()
            if isinstance(values, Choice) and values.is_text:
                section.expected(name, "numbers, as the surrogate takes a number")
            if low == high and values.count > 1:
                section.refuse(name, f"varies, but was {low:g} in all runs. Fix it, or solve runs in which it varies.")
            parameters.append(Parameter(name, values, (entry,), (low, high)))
        for name, values in given.items():
            if values.count > 1 or name not in for_solver:
                offer = choices(name, [each.name for each in parameters])
                section.refuse(name, f"is no input of the surrogate. {offer}")
        return cls(parameters, width, {name: values.value(0) for name, values in given.items()})

    @property
    def varying(self) -> list[Parameter]:
        return [each for each in self.parameters if each.values.count > 1]

    @property
    def dim(self) -> int:
        return len(self.varying)

    def with_values(self, values: Mapping[str, Input]) -> Self:
        """The space in which some inputs take other values. Those of a category must be some of its options."""
        parameters = []
        for each in self.parameters:
            new = values.get(each.name, each.values)
            columns = each.columns
            if each.trained is None and isinstance(new, Choice):
                columns = tuple(each.columns[int(each.values.number(option))] for option in new.options)
            parameters.append(replace(each, values=new, columns=columns))
        return replace(self, parameters=parameters)

    def at_means(self) -> Self:
        """The space without scatter."""
        scattered = {each.name: each.values for each in self.parameters if isinstance(each.values, Scatter)}
        return self.with_values({name: Choice((values.mean,)) for name, values in scattered.items()})

    def scattered_around(self, design: Row) -> Self:
        """The space in which all inputs without scatter are those of one design."""
        fixed = [each.name for each in self.parameters if not isinstance(each.values, Scatter)]
        return self.with_values({name: Choice((design[name],)) for name in fixed})

    def rows(self, shares: np.ndarray) -> np.ndarray:
        """The surrogate's rows at these shares."""
        rows = np.zeros((len(shares), self.width))
        for each, numbers in zip(self.parameters, self._numbers(shares), strict=True):
            each.fill(rows, numbers)
        return rows

    def design(self, shares: np.ndarray) -> Row:
        """The inputs at one point, by their names."""
        pairs = zip(self.parameters, self._numbers(shares[None]), strict=True)
        return {each.name: each.values.value(numbers[0]) for each, numbers in pairs} | self.constants

    def row_of(self, design: Row) -> np.ndarray | None:
        """The surrogate's row for inputs by their names; None if it lacks one, or has a level outside the study."""
        row = np.zeros((1, self.width))
        for each in self.parameters:
            value = design.get(each.name)
            if value is None or (each.trained is None and np.isnan(each.values.number(value))):
                return None
            if each.trained is None:
                each.fill(row, np.array([each.values.number(value)]))
            else:
                row[0, each.columns[0]] = value
        return row[0]

    def _numbers(self, shares: np.ndarray) -> list[np.ndarray]:
        columns = iter(shares.T)
        fixed = np.zeros(len(shares))
        return [each.values.at(next(columns) if each.values.count > 1 else fixed) for each in self.parameters]


def _check_takes_parameters(known: Dataset) -> None:
    others = [part for part in known.input_parts if part.space or part.loads]
    if others:
        kind = "a field" if others[0].space else "a load history"
        raise ValueError(
            f"A study varies plain parameters, but this surrogate's input {others[0].name!r} is {kind}. Train on the "
            "few numbers that describe it, or draw such inputs yourself for keras_minn.monte_carlo."
        )
    if not known.input_parts:
        raise ValueError(
            "A study varies plain parameters, but the shape is this surrogate's only input. Train with a table of the "
            "sizes that made each shape."
        )


def _name_in_file(column: str, given: Sequence[str], columns: Sequence[str]) -> str:
    """What the file calls a column. It may leave out its unit, or write it in another case."""
    alike = [name for name in given if key(name) == key(column) and name not in columns]
    return alike[0] if len(alike) == 1 and column not in given else column


def _name_of_category(category: Category, given: Mapping[str, Input]) -> str:
    """Columns of 0 and 1 may have no common name, and are then known by their levels."""
    by_levels = [
        name for name, each in given.items() if isinstance(each, Choice) and each.options[0] in category.levels
    ]
    name = _name_in_file(category.name, list(given), [])
    return by_levels[0] if by_levels and name not in given else name


def _category(section: Section, name: str, values: Input, category: Category) -> Parameter:
    if not isinstance(values, Choice) or not values.is_text:
        section.expected(name, f"a list of some of {listed(category.levels)}")
    column_of = dict(zip(category.levels, category.columns, strict=True))
    columns = []
    for option in map(str, values.options):
        level = next((each for each in (option, *spellings(option)) if each in column_of), None)
        if level is None:
            section.refuse(
                name, f"has {option!r}, of which the surrogate knows no run. {choices(option, category.levels)}"
            )
        columns.append(column_of[level])
    return Parameter(name, values, tuple(columns), None)


def _as_trained(extent: np.ndarray, values: np.ndarray) -> Input:
    low, _, high = extent.tolist()
    if low == high:
        return Choice((low,))
    are_whole = np.array_equal(np.r_[values, low, high], np.r_[values, low, high].round())
    return Range(low, high, bool(is_logarithmic(*extent)), are_whole and high - low < _MOST_WHOLE)
