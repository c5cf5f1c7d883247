"""From rows of cells to a table: where the numbers start, what the columns are called, and which hold text."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem.formats import _numbers
from fem.formats._numbers import is_number
from fem.formats.limits import check_room
from fem.formats.names import without_unit

_ID = r"([ _.-]{0,2}(id|ids|no|nr|num|number|label|name|index|tag|#))?\.?"
INDEX = re.compile(r"|unnamed: \d+|index|idx|id|no\.?|nr\.?|#|row")
_RUN = r"sample|run|case|snapshot|sim|simulation|design|file|job|trial|experiment|scenario|variant|reali[sz]ation"
SAMPLE = re.compile(
    rf"({_RUN}|(design|sample|doe)[ _.-]?(point|pt)|(load|test|sim|simulation)[ _.-]?(case|run)|folder|directory){_ID}"
    r"|(run|std|standard)[ _]?order|(s|sl|sr|serial|lfd)[ _.]*(no|nr|number)\.?|name|label"
)
# These may also be parameters: a pressure drop, an exponent.
PERHAPS_SAMPLE = re.compile(
    r"(dp|exp|test|doe|study|config|configuration|model|iter|iteration|number|num|eval|evaluation|task|seq|sequence"
    rf"|analysis|variation|point|lauf|versuch|fall|essai|cas|caso){_ID}|id"
)
NODE = re.compile(rf"(node|vertex|point|grid|dof|element|elem|cell){_ID}|nid|eid")
# `cpl1x` lies in a cut plane of COMSOL's. `center_x` and `pos_x` are no axes, since they often are parameters.
_PLACE = r"(?:(?:initial|original|undeformed|nod(?:e|al)|centroid)[ _]?)?(?:coor(?:d|dinate)?s?[ _]?)?|c(?:pl|ln)\d+"
AXIS = re.compile(
    rf"(?:{_PLACE}|(?:position|centroid)\[)([xyzr])(?:[ _-]?(?:coord(?:inate)?|location|position)|\])?"
    r"|(?:(?:points|coords?|coordinates)[:_]|coord\.coor)(\d)"
)
_TOTAL = re.compile(r"(grand )?(total|sum|mean|average):?")
_UNIT = re.compile(r"|-|\[.*\]|\(.*\)")
_PROBES = 21  # rows: enough for a majority, and few enough to split in several ways
_PROBED_CELLS, _FEWEST_PROBES = 20_000, 3  # a wide table is probed in fewer rows
_PROBED_COLUMNS = 200  # that tell whether a row holds numbers or units
_HEADER_ROWS = 2  # names and units
_MOST_FAULTY_ROWS = 5  # that are looked for between the header and the first sound row
# So many cells that count up from 0, or from 1, are the numbers of the columns and no sample.
_COUNTED_FROM_0, _COUNTED_FROM_1 = 4, 10

Row = tuple[int, Any]  # a line's number, and what `split` makes cells of
Split = Callable[[Any], list[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers in rows. `names` is empty if there is no header, and a column of `texts` is NaN in `values`.

    A column such as `304`, `316L` holds both numbers and words. It is among the `texts`, and its entry of `faults`
    says what is wrong with it unless it is a category.
    """

    values: np.ndarray
    names: tuple[str, ...]
    texts: dict[int, list[str]]
    faults: dict[int, str] = field(default_factory=dict)
    imaginary: np.ndarray | None = None  # the other parts of the `values`, if any is complex


@dataclass(frozen=True, eq=False)
class TableFile:
    """A table, with the columns that were asked for."""

    table: Table
    path: Path
    name: str
    wanted: str | None
    end: str = ""  # "first" or "last", if only that step was asked for
    taken: tuple[int, ...] = ()  # columns that were asked for elsewhere,
    taken_by: str = ""  # as "inputs" or "outputs"
    takes_text: bool = False  # whether columns of text may be categories, as those of inputs may


@dataclass(frozen=True)
class _Columns:
    """What some rows of numbers show of the columns."""

    seen: list[list[str]]  # the cells of those rows
    width: int
    without_numbers: list[int]
    with_text: list[int]  # those of them that are not merely empty


def key(name: str) -> str:
    """A column's name as the patterns here expect it."""
    return without_unit(name).strip().casefold()


def probes(rows: Sequence[Row]) -> Sequence[Row]:
    """A few rows of the second half, where titles and headers have ended."""
    return rows[len(rows) // 2 :: max(1, len(rows) // (2 * _PROBES))]


def build(
    rows: Sequence[Row],
    split: Split,
    comments: Sequence[Row] = (),
    words: Callable[[Any], list[list[str]]] | None = None,
    usual_mark: str | None = None,
    commas: bool = True,
) -> Table:
    """The table in `rows`, none of which is blank.

    The header may be the last of the `comments` above the numbers. `words` gives the ways to split a header.
    `commas` is false if no cell holds one.
    """
    if units := _units(rows, split):
        split = partial(_without_units, split, units)
    words = words or (lambda row: [split(row)])
    last = next((i for i in reversed(range(len(rows))) if _count(split(rows[i][1]))), None)
    if last is None:
        raise ValueError("it holds no numbers. Give a table with a row for each sample or node.")
    rows = rows[: last + 1]
    columns = _probe(rows, split)
    if len(rows) > 2 and _is_total(split(rows[-1][1])):
        rows = rows[:-1]
    start = _below_header(rows, split, columns.width, _start(rows, split, columns))
    if start == len(rows):
        raise ValueError("it holds a header but no rows of numbers. Export it again.")
    header_rows = rows[max(0, start - _HEADER_ROWS) : start]
    last_comment = [row for row in comments if row[0] < rows[start][0]][-1:]
    names = _header([*reversed(header_rows), *last_comment], words, columns)
    names = tuple(_with_unit(name, units.get(j)) for j, name in enumerate(names))
    headers = [row for _, row in header_rows]
    body = [(line, row) for line, row in rows[start:] if row not in headers]  # files joined end to end
    check_room((len(body), columns.width))
    mark = _numbers.decimal_mark(((line, split(row)) for line, row in body), usual_mark) if commas else "."
    try:
        values, texts = _parse(body, split, columns, mark)
        faults = {}
    except ValueError:
        faults = _mixed_columns(body, split, columns) if names else {}
        if not faults:
            raise
        columns = replace(columns, without_numbers=[*columns.without_numbers, *faults])
        values, texts = _parse(body, split, columns, mark)
    imaginary = values.imag if np.iscomplexobj(values) else None
    return _without_margins(Table(values.real, names, texts, faults, imaginary), columns)


def _mixed_columns(body: Sequence[Row], split: Split, columns: _Columns) -> dict[int, str]:
    """The columns of words in which all that looks like a number may be a name, each with the error of a number."""
    faults: dict[int, str] = {}
    possible = set(range(min(columns.width, _PROBED_COLUMNS))) - set(columns.without_numbers)
    for line, row in body:
        cells = split(row)
        for j in sorted(possible):
            cell = cells[j].strip() if j < len(cells) else ""
            if not is_number(cell):
                faults.setdefault(j, _no_number(line, j, cell, "a number"))
            elif not _numbers.is_grade(cell) and cell.casefold() != "none":
                possible.remove(j)
    return {j: fault for j, fault in faults.items() if j in possible}


def _probe(rows: Sequence[Row], split: Split) -> _Columns:
    """The columns, as most of the probed rows have them."""
    probed = [split(row) for _, row in probes(rows)]
    seen = [cells for cells in probed if _count(cells)] or [split(rows[-1][1])]
    ((width, _),) = Counter(map(len, seen)).most_common(1)
    most = max(_FEWEST_PROBES, _PROBED_CELLS // width)
    seen = [cells for cells in seen if len(cells) == width][-most:]
    without_numbers = [j for j in range(width) if not any(cells[j].strip() and is_number(cells[j]) for cells in seen)]
    with_text = [j for j in without_numbers if not all(is_number(cells[j]) for cells in seen)]
    return _Columns(seen, width, without_numbers, with_text)


def _is_total(cells: list[str]) -> bool:
    return any(_TOTAL.fullmatch(key(cell)) for cell in cells[:2])


def _names_rows(cell: str) -> bool:
    """Whether `cell` is the name of a column that says which sample or place a row is."""
    return any(pattern.fullmatch(key(cell)) for pattern in (INDEX, SAMPLE, NODE, AXIS))


def _with_unit(name: str, unit: str | None) -> str:
    """A column's name with the unit of its cells, unless it states one."""
    if unit and name and without_unit(name) == name:
        return f"{name} [{unit.strip('[]')}]"
    return name


def _parse(body: Sequence[Row], split: Split, columns: _Columns, mark: str) -> tuple[np.ndarray, dict[int, list[str]]]:
    """The numbers, and the columns of text. One that was empty where it was probed may be either."""
    values, texts = _fill(body, split, columns.width, columns.without_numbers, mark)
    for j in set(columns.without_numbers) - set(columns.with_text):
        numbers = [_numbers.parse(cell, mark) for cell in texts[j]]
        if None not in numbers:
            values = _wide_enough(values, numbers)
            values[:, j] = numbers
            del texts[j]
    return values, texts


def _without_margins(table: Table, columns: _Columns) -> Table:
    """The table without the empty columns at its sides. An empty column among the others is a missing value."""
    blank = []
    for j in np.flatnonzero(np.isnan(table.values).all(axis=0)):
        named = table.names and table.names[j]
        if not named and j not in table.texts and not any(cells[j].strip() for cells in columns.seen):
            blank.append(j)
    kept = np.setdiff1d(np.arange(columns.width), blank)
    low = int(kept.min(initial=columns.width - 1))
    high = int(kept.max(initial=0)) + 1
    texts = {j - low: cells for j, cells in table.texts.items()}
    imaginary = None if table.imaginary is None else table.imaginary[:, low:high]
    faults = {j - low: fault for j, fault in table.faults.items()}
    return Table(table.values[:, low:high], table.names[low:high], texts, faults, imaginary)


def _units(rows: Sequence[Row], split: Split) -> dict[int, str]:
    """The columns whose cells all end in one unit, as `1 mm` does."""
    probed = [split(row)[:_PROBED_COLUMNS] for _, row in probes(rows)]
    found = {}
    for j, column in enumerate(zip(*probed, strict=False)):
        units = {_numbers.unit(cell) for cell in column}
        if len(units) == 1 and "" not in units:
            found[j] = units.pop()
    return found


def _without_units(split: Split, units: dict[int, str], row: Any) -> list[str]:
    return [
        cell.strip().removesuffix(units[j]) if j in units and _numbers.unit(cell) == units[j] else cell
        for j, cell in enumerate(split(row))
    ]


def _count(cells: Sequence[str]) -> int:
    """How many of the first cells hold numbers."""
    return sum(1 for cell in cells[:_PROBED_COLUMNS] if cell.strip() and is_number(cell))


def _start(rows: Sequence[Row], split: Split, columns: _Columns) -> int:
    """The first row that is no title or header. A faulty row of numbers counts, so that it is not skipped."""
    filled = _count(columns.seen[-1])
    for i, (line, row) in enumerate(rows):
        cells = split(row)
        if _is_title(cells, columns, filled):
            continue
        may_be_header = i < len(rows) - 1 and len(cells) in (columns.width, columns.width - 1)
        if may_be_header and _is_header_with_numbers(line, cells, columns):
            return i + 1
        return i
    return len(rows)


def _first_filled(cells: list[str]) -> str:
    return next((cell for cell in cells if cell.strip()), "")


def _is_title(cells: list[str], columns: _Columns, filled: int) -> bool:
    """Whether a row is plainly a title, names or units, where a row of the table holds `filled` numbers."""
    if all(_UNIT.fullmatch(cell.strip()) for cell in cells):
        return True
    mostly_numbers = 2 * _count(cells) > filled
    if is_number(_first_filled(cells)):
        return not mostly_numbers and len(cells) != columns.width
    is_sentence = 0 not in columns.with_text and len(cells) not in (columns.width, columns.width - 1)
    return is_sentence or not mostly_numbers


def _is_header_with_numbers(line: int, cells: list[str], columns: _Columns) -> bool:
    """Whether a row that holds numbers names the columns all the same."""
    first = _first_filled(cells)
    if not is_number(first) and _names_rows(first):
        return True
    numbers = [cell.strip() for j, cell in enumerate(cells) if j not in columns.with_text]
    if numbers[:1] == [""]:
        numbers = numbers[1:]
    # pandas numbers the columns if they have no names, and leaves the cell above its index empty.
    unnamed = not cells[0].strip()
    if _counts_from(0, numbers):
        if unnamed or len(numbers) >= _COUNTED_FROM_0:
            return True
        if len(numbers) > 1 and all("." in cell for other in columns.seen for cell in other):
            raise ValueError(f"line {line} may be a sample or the numbers of the columns. Name the columns.")
    if len(numbers) >= _COUNTED_FROM_1 and _counts_from(1, numbers):
        return True
    has_index = 0 in columns.with_text or all(other[0].strip().isdigit() for other in columns.seen)
    return unnamed and has_index and len(numbers) > 1


def _counts_from(first: int, cells: list[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, first))


def _below_header(rows: Sequence[Row], split: Split, width: int, start: int) -> int:
    """`start`, or an earlier row if that follows the header: a row with few numbers is then faulty, and no title."""
    first = start
    for i in reversed(range(max(start - _MOST_FAULTY_ROWS, 0), start)):
        cells = [cell.strip() for cell in split(rows[i][1])]
        if len(cells) != width or width < 2 or all(map(_UNIT.fullmatch, cells)):
            break
        if not any(map(is_number, cells[1:])):
            return first
        if i == start - 1 and (not cells[0] or _names_rows(cells[0])):
            break  # a header with numbers for names
        first = i
    return start


def _header(above: Sequence[Row], words: Callable[[Any], list[list[str]]], columns: _Columns) -> tuple[str, ...]:
    """The names in the nearest row above the numbers that has one for each column."""
    seen, width = columns.seen, columns.width
    needed = max(j for cells in seen for j, cell in enumerate(cells) if cell.strip()) + 1  # without an empty margin
    for line, row in above:
        for cells in words(row):
            names = [re.sub(r"\s*\n\s*|\xa0", " ", cell.strip()) for cell in cells]
            if all(_UNIT.fullmatch(name) for name in names) or names[0].casefold() in ("unit", "units"):
                break  # units
            first_column_differs = len({other[0] for other in seen}) == len(seen) > 1
            if len(names) == width - 1 and first_column_differs:
                if needed < width:
                    names.append("")
                elif all(other[0].strip().isdigit() for other in seen) and all(" " not in name for name in names):
                    names.insert(0, "")  # R names no column of row names
            mostly_named = 2 * sum(map(bool, names)) >= needed and any(names[1:])
            if len(names) == width and (needed == 1 or mostly_named):
                return tuple(names)
            if 2 * len(names) == width > 2 and all(re.fullmatch(r"-?\d+", c) for other in seen for c in other):
                raise ValueError(
                    f"line {line} names {len(names)} columns, but the rows have {width}: commas seem to separate "
                    "both columns and decimals. Save it with semicolons or with decimal points."
                )
    return ()


def _fill(
    body: Sequence[Row], split: Split, width: int, text: list[int], mark: str
) -> tuple[np.ndarray, dict[int, list[str]]]:
    """The numbers of all rows, and the cells of the columns of `text`."""
    values = np.empty((len(body), width))
    texts: dict[int, list[str]] = {j: [] for j in text}
    for i, (line, row) in enumerate(body):
        cells = split(row)
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} values, where other lines have {width}. "
                "It may be cut short; mend or remove that line."
            )
        cells = cells[:width]
        for j in text:
            texts[j].append(cells[j].strip())
            cells[j] = "nan"
        joined = "\t".join(cells)
        # NumPy converts a row much faster, but would take `1_000`, or a point that separates thousands.
        if "_" not in joined and not (mark == "," and "." in joined):
            with suppress(ValueError):
                values[i] = np.array(cells if mark == "." else joined.replace(",", ".").split("\t"), float)
                continue
        numbers = _spelled_numbers(line, cells, mark)
        values = _wide_enough(values, numbers)
        values[i] = np.array(numbers)
    return values, texts


def _wide_enough(values: np.ndarray, numbers: list[complex | None]) -> np.ndarray:
    """The array, of a type that also holds these numbers."""
    return values.astype(complex, copy=False) if any(isinstance(each, complex) for each in numbers) else values


def _spelled_numbers(line: int, cells: list[str], mark: str) -> list[complex | None]:
    """The numbers of a row in any spelling, or an error that names the first cell that holds none."""
    numbers = [_numbers.parse(cell, mark) for cell in cells]
    if None in numbers:
        j = numbers.index(None)
        cause = f"a number with the decimal mark {mark!r} of the others" if is_number(cells[j]) else "a number"
        raise ValueError(_no_number(line, j, cells[j], cause)) from None
    return numbers


def _no_number(line: int, j: int, cell: str, expected: str) -> str:
    return f"line {line}, column {j + 1} holds {cell.strip()[:40]!r}, which is not {expected}. Mend it."
