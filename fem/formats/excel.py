"""Tables in Excel workbooks. A formula gives the value that was saved with it, and is never computed."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from fem.formats import table
from fem.formats._numbers import is_number
from fem.formats.limits import MOST_TEXT_BYTES, check_size
from fem.formats.names import ask_to_choose
from fem.formats.stored import reading

_MOST_ROWS, _MOST_CELLS = 1_048_576, 100_000_000  # Excel's own limit; gigabytes as Python objects
_MOST_PACKING = 200  # sheets shrink about tenfold


def read(path: Path, wanted: str | None) -> tuple[table.Table, str, str | None]:
    """The table, its name, and what is left of `wanted`, which is `sheet`, `sheet:columns` or `columns`."""
    from openpyxl import load_workbook

    with reading(path), open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions
        try:
            with zipfile.ZipFile(file) as archive:
                limit = min(MOST_TEXT_BYTES, 10_000_000 + _MOST_PACKING * path.stat().st_size)
                check_size(sum(member.file_size for member in archive.infolist()), limit, "bytes once unpacked")
            with closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
                sheets = {sheet.title: sheet for sheet in book.worksheets if _has_numbers(sheet)}
                name, _, columns = (wanted or "").partition(":")
                if name not in sheets:
                    if len(sheets) > 1:
                        raise ValueError(ask_to_choose("sheets", list(sheets), wanted, path))
                    name, columns = path.stem, wanted or ""
                rows = list(_rows(sheets.get(name) or next(iter(sheets.values())))) if sheets else []
        except (ValueError, MemoryError, PermissionError):
            raise
        except Exception as error:  # openpyxl raises every kind
            raise ValueError(f"it is damaged or not a workbook ({error}). Save it again as .xlsx.") from error
        comments = [(n, [cells[0].lstrip("%# "), *cells[1:]]) for n, cells in rows if _is_comment(cells[0])]
        rows = [(n, cells) for n, cells in rows if not _is_comment(cells[0])]
        width = max((len(cells) for _, cells in rows), default=0)
        found = table.build(rows, lambda cells: cells + [""] * (width - len(cells)), comments)
        return found, name, columns or None


def _has_numbers(sheet: Any) -> bool:
    return any(cell.strip() and is_number(cell) for _, cells in islice(_rows(sheet), 100) for cell in cells)


def _is_comment(cell: str) -> bool:
    return cell.startswith(("%", "# "))


def _rows(sheet: Any) -> Iterator[table.Row]:
    sheet.reset_dimensions()  # the stated size may be anything
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        check_size(number, _MOST_ROWS, "rows")
        count = check_size(count + len(values), _MOST_CELLS, "cells")
        # An exponent marks a true number, whose point is decimal whatever the cells of text use.
        cells = ["" if v is None else f"{v:.17e}" if isinstance(v, float) else str(v) for v in values]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield number, cells
