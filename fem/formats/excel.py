"""Tables in Excel workbooks. A formula gives the value that was saved with it, and is never computed."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import IO, Any

from fem.formats import table
from fem.formats._numbers import is_number
from fem.formats.limits import MOST_TEXT_BYTES, check_size
from fem.formats.names import ask_to_choose
from fem.formats.stored import reading

_MOST_ROWS, _MOST_CELLS = 1_048_576, 100_000_000  # Excel's own limit; gigabytes as Python objects
_MOST_PACKING = 200  # sheets shrink about tenfold
_ALWAYS_UNPACKED = 10_000_000  # bytes, however well they were packed
_TELLING_ROWS = 100  # that show whether a sheet holds numbers


def read(path: Path, wanted: str | None) -> tuple[table.Table, str, str | None]:
    """The table, its name, and what is left of `wanted`, which is `sheet`, `sheet:columns` or `columns`."""
    from openpyxl import load_workbook

    with reading(path), open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions
        try:
            _check_packing(file, path.stat().st_size)
            with closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
                rows, name, columns = _chosen_sheet(book, wanted, path)
        except (ValueError, MemoryError, PermissionError):
            raise
        except Exception as error:  # openpyxl raises every kind
            raise ValueError(f"it is damaged or not a workbook ({error}). Save it again as .xlsx.") from error
        return _as_table(rows), name, columns or None


def _check_packing(file: IO[bytes], size: int) -> None:
    """Refuse a workbook of `size` bytes that would unpack to far more than a sound one does."""
    with zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_size(unpacked, min(MOST_TEXT_BYTES, _ALWAYS_UNPACKED + _MOST_PACKING * size), "bytes once unpacked")


def _chosen_sheet(book: Any, wanted: str | None, path: Path) -> tuple[list[table.Row], str, str]:
    """The rows of the sheet that `wanted` names or of the only one with numbers, their name, and the wanted columns."""
    sheets = {sheet.title: sheet for sheet in book.worksheets if _has_numbers(sheet)}
    name, _, columns = (wanted or "").partition(":")
    if name in sheets:
        return list(_rows(sheets[name])), name, columns
    if len(sheets) > 1:
        raise ValueError(ask_to_choose("sheets", list(sheets), wanted, path))
    rows = [row for sheet in sheets.values() for row in _rows(sheet)]
    return rows, path.stem, wanted or ""


def _as_table(rows: list[table.Row]) -> table.Table:
    comments = [(n, [cells[0].lstrip("%# "), *cells[1:]]) for n, cells in rows if _is_comment(cells[0])]
    rows = [(n, cells) for n, cells in rows if not _is_comment(cells[0])]
    width = max((len(cells) for _, cells in rows), default=0)
    return table.build(rows, lambda cells: cells + [""] * (width - len(cells)), comments)


def _has_numbers(sheet: Any) -> bool:
    return any(cell.strip() and is_number(cell) for _, cells in islice(_rows(sheet), _TELLING_ROWS) for cell in cells)


def _is_comment(cell: str) -> bool:
    return cell.startswith(("%", "# "))


def _rows(sheet: Any) -> Iterator[table.Row]:
    sheet.reset_dimensions()  # the stated size may be anything
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        check_size(number, _MOST_ROWS, "rows")
        count = check_size(count + len(values), _MOST_CELLS, "cells")
        cells = [_as_text(value) for value in values]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield number, cells


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # An exponent marks a true number, whose point is decimal whatever the cells of text use.
        return f"{value:.17e}"
    return "" if value is None else str(value)
