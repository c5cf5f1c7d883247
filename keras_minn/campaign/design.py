"""A design: a table with a row of inputs for each run."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from fem.categories import Category
from fem.files import PathLike
from fem.formats import array_files, text
from fem.formats.table import INDEX, SAMPLE, TableFile, key
from fem.snapshots import sources
from fem.snapshots.tables import is_remark
from fem.snapshots.text_columns import levels_in

from .inputs import Choice, Input, Value
from .section import choices, is_list, is_number

Design: TypeAlias = dict[str, list[Value]]  # its columns by their names
Row: TypeAlias = dict[str, Value]
GivenDesign: TypeAlias = PathLike | Mapping[str, Sequence[Value]]

RUN = "run"  # the column that numbers the rows


def read_design(given: GivenDesign, inputs: Mapping[str, Input]) -> list[Row]:
    """The rows of a table, with its columns that are no labels, and with the fixed `inputs` that it leaves out."""
    if isinstance(given, str | os.PathLike):
        source = str(given)
        columns = _read_columns(given, inputs)
    elif hasattr(given, "keys"):
        source = "the design"
        columns = {str(name): _plain(given[name]) for name in given if name != RUN}
    else:
        raise TypeError(f"A design is a table's file, or a dict of its columns; received {type(given).__name__}.")
    lengths = {len(cells) for cells in columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"Expected one or more inputs in {source}, each with a value for every run.")
    (count,) = lengths
    for name, each in inputs.items():
        if name not in columns and each.count == 1:
            columns[name] = [each.value(0)] * count
        if name not in columns:
            raise ValueError(f"The input {name!r} has no column in {source}. {choices(name, list(columns))}")
    for name, cells in columns.items():
        _check_cells(cells, inputs.get(name), f"column {name!r} of {source}")
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def as_design(rows: Sequence[Row]) -> Design:
    return {name: [row[name] for row in rows] for name in rows[0]}


def write_design(path: Path, design: Design, overwrite: bool, numbers: Sequence[int] | None = None) -> None:
    """Write a CSV file. Its first column holds the `numbers` of the runs, or else counts them from 1."""
    count = len(next(iter(design.values())))
    text.write_columns(path, {RUN: numbers or range(1, count + 1), **design}, overwrite)


def _read_columns(spec: PathLike, inputs: Mapping[str, Input]) -> Design:
    where, wanted = sources.split_spec(spec)
    file = array_files.read(Path(where), wanted, one_sample=False)
    if not isinstance(file, TableFile) or not file.table.names:
        raise ValueError(f"{spec} is no table with a header. Give one that names the inputs, as `plan` writes it.")
    table = file.table
    columns: Design = {}
    for j, written in enumerate(table.names):
        name = _input_called(written, list(inputs))
        is_label = SAMPLE.fullmatch(key(name)) or INDEX.fullmatch(key(name)) or is_remark(table, j)
        if is_label and name not in inputs:
            continue
        if name in columns:
            raise ValueError(f"{spec} has two columns for {name!r}. Remove one.")
        each = inputs.get(name)
        if isinstance(each, Choice) and each.is_text:
            columns[name] = list(levels_in(table, j, Category.of_text(name, list(map(str, each.options)))))
        elif j in table.faults:
            raise ValueError(f"Cannot read {spec}: {table.faults[j]}")
        else:
            columns[name] = list(table.texts.get(j) or table.values[:, j].tolist())
    return columns


def _input_called(column: str, names: Sequence[str]) -> str:
    """The input that a column stands for, whatever its case and unit; or else the column's own name."""
    if column in names:
        return column
    alike = [name for name in names if key(column) == key(name) or column in text.spellings(name)]
    return alike[0] if len(alike) == 1 else column


def _plain(cells: Any) -> list[Value]:
    if not is_list(cells) and not hasattr(cells, "tolist"):
        raise ValueError(f"Expected a list of values for each input of the design; received {cells!r}.")
    return [float(cell) if is_number(cell) else cell for cell in cells]


def _check_cells(cells: Sequence[Any], each: Input | None, place: str) -> None:
    takes_text = each is None or (isinstance(each, Choice) and each.is_text)
    for row, cell in enumerate(cells, 1):
        if is_number(cell) or (takes_text and isinstance(cell, str) and cell and "\0" not in cell):
            continue
        is_missing = cell == "" or (isinstance(cell, float) and math.isnan(cell))
        found = "no value" if is_missing else repr(cell)[:40]
        raise ValueError(f"Row {row} has {found} in {place}. Give a {'value' if takes_text else 'number'} there.")
