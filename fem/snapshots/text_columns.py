"""A table's columns of text as categories: those that training finds, and those that a trained model knows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fem.categories import Category, why_no_category
from fem.formats.names import listed, without_unit
from fem.formats.table import Table, TableFile, key
from fem.formats.text import spellings

_MANY_ROWS = 20  # among which a level that comes once may be a typing mistake


@dataclass
class Parameters:
    """Some columns of a table as numbers, in which each category has a column for each of its levels."""

    values: np.ndarray
    names: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def with_categories(file: TableFile, columns: Sequence[int]) -> Parameters:
    """These columns of a table that has a header. Text that is no category is refused."""
    table = file.table
    found = Parameters(np.zeros((len(table.values), 0)))
    for j in columns:
        name = table.names[j]
        if j not in table.texts:
            found.values = np.hstack([found.values, table.values[:, [j]]])
            found.names.append(name)
            continue
        cells = table.texts[j]
        if cause := why_no_category(cells):
            remedy = f"column {name!r} {cause}, or name the columns to use, as in {file.path}:A,B."
            raise ValueError(table.faults.get(j, remedy))
        category = Category.of_text(name, cells)
        found.values = np.hstack([found.values, category.encode(cells)])
        found.names += category.column_names
        lone = [level for level, count in Counter(cells).items() if count == 1]
        if lone and len(cells) >= _MANY_ROWS:
            found.doubts.append(f"Column {name!r} of {file.path} has {listed(lone)} only once. Check the spelling.")
    return found


def with_known_levels(file: TableFile, categories: Sequence[Category], names: Sequence[str]) -> TableFile:
    """The table with a column for each level of a model's `categories`, where it names their levels instead.

    `names` are those of the model's parameters, which the categories' columns count.
    """
    for category in categories:
        columns = [names[column] for column in category.columns]
        if set(columns) <= set(file.table.names):
            continue
        j = _column_of(category, file.table, names)
        if j is not None:
            file = _replaced(file, j, columns, category.encode(levels_in(file.table, j, category)))
        elif file.table.names and columns == category.column_names and not set(columns) & set(file.table.names):
            raise ValueError(
                f"{file.path} needs a column named {category.name!r}, with one of {listed(category.levels)} in each "
                f"row; it has {listed(file.table.names)}. Name the columns as for training."
            )
    return file


def _column_of(category: Category, table: Table, names: Sequence[str]) -> int | None:
    """The column of the category's name, or else another one that holds some of its levels."""
    others = [j for j, name in enumerate(table.names) if name not in names]
    wanted = {key(name) for name in (category.name, *spellings(category.name))}
    by_name = [j for j in others if key(table.names[j]) in wanted]
    by_levels = [j for j in others if set(table.texts.get(j, ())) & set(category.levels)]
    return next(iter(by_name or by_levels), None)


def levels_in(table: Table, j: int, category: Category) -> list[str]:
    """The cells of a column as the category spells them. A short table may have taken `304` or `316L` for numbers."""
    cells = table.texts.get(j)
    if cells is None:
        name = table.names[j]
        unit = name.removeprefix(without_unit(name)).strip(" []")
        cells = ["none" if np.isnan(value) else f"{value:.15g}{unit}" for value in table.values[:, j]]
    known = {written.casefold(): level for level in category.levels for written in (level, *spellings(level))}
    return [cell if cell in category.levels else known.get(cell.casefold(), cell) for cell in cells]


def _replaced(file: TableFile, j: int, names: Sequence[str], values: np.ndarray) -> TableFile:
    """The table with these columns in the place of column `j`."""
    table = file.table
    added = len(names) - 1
    moved = {k: k + added if k > j else k for k in range(len(table.names)) if k != j}
    before, _, after = np.hsplit(table.values, [j, j + 1])
    wider = replace(
        table,
        values=np.hstack([before, values, after]),
        names=(*table.names[:j], *names, *table.names[j + 1 :]),
        texts={moved[k]: cells for k, cells in table.texts.items() if k != j},
        faults={moved[k]: fault for k, fault in table.faults.items() if k != j},
    )
    if file.wanted is None:
        return replace(file, table=wider)
    asked = [",".join(names) if key(part) == key(table.names[j]) else part for part in file.wanted.split(",")]
    return replace(file, table=wider, wanted=",".join(asked))
