"""Inputs that are a choice among a few names, such as a material.

A model takes numbers, so a category is a column for each of its levels, in which a sample has one 1 and otherwise 0.
Those that were made of text are named like `material=steel`. A user's own columns of that kind are known by their
values.
"""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem.formats._numbers import is_grade, is_number, unit
from fem.formats.names import listed

_FEWEST_ROWS = 6  # in fewer, two switches may be opposite by chance
_FEW_LEVELS = 3  # so many are a category even in a table that is too short to repeat each
_MARK = re.compile(r"[_: -]")  # between a name and a level, as in `material_steel`, which pandas writes


@dataclass(frozen=True)
class Category:
    """A choice among `levels`, each of which has one of the `columns` of the inputs."""

    name: str
    levels: tuple[str, ...]
    columns: tuple[int, ...]

    @classmethod
    def of_text(cls, name: str, cells: Sequence[str], start: int = 0) -> Self:
        """The category of a column of text, with its levels in alphabetical order from column `start` on."""
        levels = tuple(sorted(set(cells)))
        return cls(name, levels, tuple(range(start, start + len(levels))))

    @property
    def column_names(self) -> list[str]:
        """What its columns are called if they are made of text."""
        return [f"{self.name}={level}" for level in self.levels]

    def encode(self, cells: Sequence[str], start: int = 0) -> np.ndarray:
        """A row of 0 and 1 for each of these names. Messages count the samples from `start`."""
        numbers = {level: number for number, level in enumerate(self.levels)}
        for sample, cell in enumerate(cells, start):
            if cell not in numbers:
                raise ValueError(f"In sample {sample}, {self._unknown(cell)}")
        return np.eye(len(self.levels))[[numbers[cell] for cell in cells]]

    def decode(self, rows: np.ndarray) -> list[str]:
        """The level in each of these rows of all inputs."""
        return [self.levels[number] for number in rows[:, self.columns].argmax(axis=1)]

    def check(self, rows: np.ndarray, start: int = 0) -> None:
        """Refuse rows of all inputs unless each names one level. Messages count the samples from `start`."""
        values = rows[:, self.columns]
        valid = _names_one(values)
        if valid.all():
            return
        sample = int(valid.argmin())
        raise ValueError(
            f"In sample {start + sample}, {self.name!r} must be exactly one of {listed(self.levels)}, but its columns "
            f"hold {values[sample].tolist()}. Give 1 in one of them, and 0 in the others."
        )

    def _unknown(self, cell: str) -> str:
        nearest = difflib.get_close_matches(cell, self.levels, 1)
        remedy = f"Did you mean {nearest[0]!r}?" if nearest else "Give one of those, or train with runs of this one."
        return f"{self.name!r} is {cell[:40]!r}, but the model knows only {listed(self.levels)}. {remedy}"


def indicator_groups(values: np.ndarray) -> list[tuple[int, ...]]:
    """The groups of two or more columns of a 2D array that hold 0 and 1, with exactly one 1 in each row.

    Levels must repeat: rows that each have a column of their own are unit load cases, which may well be combined.
    """
    if len(values) < _FEWEST_ROWS:
        return []
    ones = values == 1
    is_switch = (ones | (values == 0)).all(axis=0) & ones.any(axis=0) & ~ones.all(axis=0)
    free = np.flatnonzero(is_switch).tolist()
    groups = []
    while free:
        group = []
        covered = np.zeros(len(values), bool)
        for column in free:
            if not (covered & ones[:, column]).any():
                group.append(column)
                covered |= ones[:, column]
        if covered.all() and _repeat(len(group), len(values)):
            groups.append(tuple(group))
            free = [column for column in free if column not in group]
        else:
            free = free[1:]
    return groups


def find_categories(parameters: np.ndarray, names: Sequence[str]) -> tuple[Category, ...]:
    """The categories among these columns: first by names like `material=steel`, and then by their values."""
    by_name: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        if "=" in name[1:]:
            by_name.setdefault(_name_and_level(name)[0], []).append(column)
    groups = [tuple(group) for group in by_name.values() if _names_one(parameters[:, group]).all()]
    others = parameters.copy()
    for group in groups:
        others[:, group] = np.nan
    return named_categories([*groups, *indicator_groups(others)], names)


def named_categories(groups: Sequence[tuple[int, ...]], names: Sequence[str]) -> tuple[Category, ...]:
    """The categories of these groups of columns. The columns have `names`, or else are called by their numbers."""
    categories: list[Category] = []
    for group in sorted(groups):
        name, levels = _named([names[column] if names else str(column) for column in group])
        taken = {*names, *(category.name for category in categories)}
        if name in taken:
            name = f"{name} {len(categories) + 1}"
        categories.append(Category(name, levels, group))
    return tuple(categories)


def placed(categories: Sequence[Category], columns: np.ndarray) -> tuple[Category, ...]:
    """The categories of some parameters, in rows that hold those parameters at `columns`."""
    return tuple(replace(each, columns=tuple(columns[list(each.columns)].tolist())) for each in categories)


def why_no_category(cells: Sequence[str]) -> str | None:
    """What speaks against taking a column of text for a category, as a clause with its remedy."""
    counts = Counter(cells)
    if "" in counts:
        return f"has no value in sample {cells.index('')}. Fill it in"
    words = [cell for cell in counts if not is_number(cell)]
    numbers = [cell for cell in counts if is_number(cell) and cell.casefold() != "none"]
    are_grades = all(map(is_grade, numbers)) and any(counts[word] > 1 for word in words)
    if numbers and words and not are_grades:
        return f"holds {words[0][:40]!r}, which is not a number as the others are. Mend it"
    if all(map(unit, counts)) and not all(map(is_grade, counts)):
        return f"holds text, such as {cells[0][:40]!r}, in several units. Give all its numbers in one"
    if not _repeat(len(counts), len(cells)):
        return (
            f"holds text, such as {cells[0][:40]!r}, that repeats too seldom for a category. If it names the runs, "
            "call it `run`, and give each a name of its own"
        )
    spellings: dict[str, str] = {}
    for level in counts:
        other = spellings.setdefault(level.casefold(), level)
        if other != level:
            return f"holds both {other[:40]!r} and {level[:40]!r}. Spell each category in one way"
    return None


def has_text(values: Any) -> bool:
    """Whether these are a row, or rows of one length, with text in them."""
    try:
        array = np.asarray(values)
    except ValueError:
        return False
    if array.dtype == object:
        return any(isinstance(cell, str) for cell in array.flat)
    return array.dtype.kind == "U"


def expanded(rows: Any, names: Sequence[str], role: str) -> tuple[np.ndarray, list[str]]:
    """Rows in which each column of text has become a column for each of its levels, and the names of all columns."""
    table = np.array(rows, object).reshape(len(rows), -1)
    if table.shape[1] != len(names):
        raise ValueError(f"`parameter_names` must name each of the {table.shape[1]} columns of the {role}.")
    blocks = []
    new_names = []
    for name, column in zip(names, table.T, strict=True):
        cells = _as_text(column)
        if all(map(_is_float, cells)):
            blocks.append(np.array(cells, float)[:, None])
            new_names.append(name)
            continue
        if cause := why_no_category(cells):
            raise ValueError(f"Column {name!r} of the {role} {cause}.")
        category = Category.of_text(name, cells)
        blocks.append(category.encode(cells))
        new_names += category.column_names
    return np.hstack(blocks), new_names


def encoded(rows: Any, categories: Sequence[Category], width: int, start: int = 0) -> np.ndarray:
    """Rows of `width` numbers, from rows in which each category is its level's name, at the place of its first column.

    Messages count the samples from `start`.
    """
    table = np.atleast_2d(np.array(rows, object))
    entries = entries_of(categories, width)
    if table.ndim != 2 or table.shape[1] != len(entries):
        raise ValueError(
            f"Expected rows of {len(entries)} values, with one name for each of "
            f"{listed([each.name for each in categories])}; received shape {table.shape}."
        )
    numbers = np.zeros((len(table), width))
    for place, (entry, column) in enumerate(zip(entries, table.T, strict=True)):
        cells = _as_text(column)
        if isinstance(entry, Category):
            numbers[:, entry.columns] = entry.encode(cells, start)
        elif all(map(_is_float, cells)):
            numbers[:, entry] = np.array(cells, float)
        else:
            word = next(cell for cell in cells if not _is_float(cell))
            raise ValueError(f"Column {place} of the inputs holds {word[:40]!r}, where the model takes a number.")
    return numbers


def entries_of(categories: Sequence[Category], width: int) -> list[int | Category]:
    """The `width` columns as a person lists them: a category once, and any other column as its number."""
    entries: dict[int, int | Category] = {column: column for column in range(width)}
    for category in categories:
        for column in category.columns[1:]:
            del entries[column]
        entries[category.columns[0]] = category
    return list(entries.values())


def as_table(rows: np.ndarray, names: Sequence[str], categories: Sequence[Category]) -> dict[str, list[Any]]:
    """The columns of some parameters by their names, with the categories that were made of text as text again."""
    of_text = [each for each in categories if [names[column] for column in each.columns] == each.column_names]
    table: dict[str, list[Any]] = {}
    for entry in entries_of(of_text, len(names)):
        if isinstance(entry, Category):
            table[entry.name] = entry.decode(rows)
        else:
            table[names[entry]] = rows[:, entry].tolist()
    return table


def _names_one(values: np.ndarray) -> np.ndarray:
    """For each row, whether it holds one 1 and otherwise 0."""
    return ((values == 1).sum(axis=1) == 1) & (np.count_nonzero(values, axis=1) == 1)


def _repeat(levels: int, rows: int) -> bool:
    """Whether so many levels come up often enough in so many rows to be a category's."""
    return levels <= max(rows / 2, _FEW_LEVELS)


def _name_and_level(column: str) -> tuple[str, str]:
    name, _, level = column[1:].partition("=")  # a name may itself start with the sign
    return column[0] + name, level


def _named(columns: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """A category's name and its levels, from the names of its columns."""
    names, levels = zip(*map(_name_and_level, columns), strict=True)
    if len(set(names)) == 1 and all(levels):
        return names[0], levels
    for mark in reversed(list(_MARK.finditer(columns[0], 1))):
        prefix = columns[0][: mark.end()]
        if all(column.startswith(prefix) and column != prefix for column in columns):
            return prefix[:-1], tuple(column.removeprefix(prefix) for column in columns)
    return "category", tuple(columns)


def _as_text(column: np.ndarray) -> list[str]:
    """Each cell as text. A missing one, which pandas gives as NaN among words, is empty."""
    has_words = any(isinstance(cell, str) for cell in column)
    return ["" if cell is None or (has_words and cell != cell) else str(cell).strip() for cell in column]


def _is_float(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True
