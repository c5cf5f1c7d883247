"""From rows of cells to a table: where the numbers start, what the columns are called, and which hold text."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
AXIS = re.compile(
    r"(?:coord(?:inate)?s?[ _]?)?([xyzr])(?:[ _-]?(?:coord(?:inate)?|location|position))?|(?:points|coords?)[:_](\d)"
)
_TOTAL = re.compile(r"(grand )?(total|sum|mean|average):?")
_UNIT = re.compile(r"|-|\[.*\]|\(.*\)")
_PROBES = 21  # rows: enough for a majority, and few enough to split in several ways

Row = tuple[int, Any]  # a line's number, and what `split` makes cells of


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers in rows. `names` is empty if there is no header, and a column of `texts` is NaN in `values`."""

    values: np.ndarray
    names: tuple[str, ...]
    texts: dict[int, list[str]]


@dataclass(frozen=True, eq=False)
class TableFile:
    """A table, with the columns that were asked for."""

    table: Table
    path: Path
    name: str
    wanted: str | None


def key(name: str) -> str:
    """A column's name as the patterns here expect it."""
    return without_unit(name).strip().casefold()


def probes(rows: Sequence[Row]) -> Sequence[Row]:
    """A few rows of the second half, where titles and headers have ended."""
    return rows[len(rows) // 2 :: max(1, len(rows) // (2 * _PROBES))]


def build(
    rows: Sequence[Row],
    split: Callable[[Any], list[str]],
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
    seen = [cells for _, row in probes(rows) if _count(cells := split(row))] or [split(rows[-1][1])]
    width = Counter(map(len, seen)).most_common(1)[0][0]
    seen = [cells for cells in seen if len(cells) == width][-max(3, 20_000 // width) :]
    bare = [j for j in range(width) if not any(cells[j].strip() and is_number(cells[j]) for cells in seen)]
    text = [j for j in bare if not all(is_number(cells[j]) for cells in seen)]
    if len(rows) > 2 and any(_TOTAL.fullmatch(key(cell)) for cell in split(rows[-1][1])[:2]):
        rows = rows[:-1]
    start = _below_header(rows, split, width, _start(rows, split, width, text, seen))
    if start == len(rows):
        raise ValueError("it holds a header but no rows of numbers. Export it again.")
    above = [row for row in comments if row[0] < rows[start][0]][-1:]
    names = _header([*reversed(rows[max(0, start - 2) : start]), *above], words, width, seen)
    names = tuple(
        f"{name} [{units[j].strip('[]')}]" if j in units and name and without_unit(name) == name else name
        for j, name in enumerate(names)
    )
    headers = [row for _, row in rows[max(0, start - 2) : start]]
    body = [(line, row) for line, row in rows[start:] if row not in headers]  # files joined end to end
    check_room((len(body), width))
    mark = _numbers.decimal_mark(((line, split(row)) for line, row in body), usual_mark) if commas else "."
    values, texts = _fill(body, split, width, bare, mark)
    for j in set(bare) - set(text):  # empty where it was probed
        if None not in (numbers := [_numbers.parse(cell, mark) for cell in texts[j]]):
            values[:, j] = numbers
            del texts[j]
    blank = [j for j in np.flatnonzero(np.isnan(values).all(axis=0)) if j not in texts and not (names and names[j])]
    blank = [j for j in blank if not any(cells[j].strip() for cells in seen)]
    # Only margins go: an empty column among the others is a missing value.
    kept = np.setdiff1d(np.arange(width), blank)
    low, high = int(kept.min(initial=width - 1)), int(kept.max(initial=0)) + 1
    return Table(values[:, low:high], names[low:high], {j - low: cells for j, cells in texts.items()})


def _units(rows: Sequence[Row], split: Callable[[Any], list[str]]) -> dict[int, str]:
    """The columns whose cells all end in one unit, as `1 mm` does."""
    columns = zip(*(split(row)[:200] for _, row in probes(rows)), strict=False)
    found = [{_numbers.unit(cell) for cell in column} for column in columns]
    return {j: unit for j, units in enumerate(found) if len(units) == 1 and (unit := units.pop())}


def _without_units(split: Callable[[Any], list[str]], units: dict[int, str], row: Any) -> list[str]:
    return [
        cell.strip().removesuffix(units[j]) if j in units and _numbers.unit(cell) == units[j] else cell
        for j, cell in enumerate(split(row))
    ]


def _count(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells[:200] if cell.strip() and is_number(cell))


def _start(rows: Sequence[Row], split: Callable[[Any], list[str]], width: int, text: list[int], seen: list) -> int:
    """The first row that is no title or header. A faulty row of numbers counts, so that it is not skipped."""
    filled = _count(seen[-1])
    for i, (line, row) in enumerate(rows):
        cells = split(row)
        if all(_UNIT.fullmatch(cell.strip()) for cell in cells):
            continue
        numbers = [cell.strip() for j, cell in enumerate(cells) if j not in text]
        first = next((cell for cell in cells if cell.strip()), "")
        fits = len(cells) == width and first
        prose = not fits and first and not is_number(first) and 0 not in text
        if not (2 * _count(cells) > filled or (fits and is_number(first))) or (prose and len(cells) != width - 1):
            continue
        if i == len(rows) - 1 or len(cells) not in (width, width - 1):
            return i
        if not is_number(first) and any(p.fullmatch(key(first)) for p in (INDEX, SAMPLE, NODE, AXIS)):
            return i + 1
        # pandas numbers the columns if they have no names.
        unnamed = not cells[0].strip()
        numbers = numbers[1:] if numbers[:1] == [""] else numbers
        if numbers == list(map(str, range(len(numbers)))):
            if unnamed or len(numbers) > 3:
                return i + 1
            if len(numbers) > 1 and all("." in cell for other in seen for cell in other):
                raise ValueError(f"line {line} may be a sample or the numbers of the columns. Name the columns.")
        counted = len(numbers) > 9 and numbers == list(map(str, range(1, len(numbers) + 1)))
        labelled = unnamed and (0 in text or all(other[0].strip().isdigit() for other in seen))
        return i + (counted or (labelled and len(numbers) > 1))
    return len(rows)


def _below_header(rows: Sequence[Row], split: Callable[[Any], list[str]], width: int, start: int) -> int:
    """`start`, or an earlier row if that follows the header: a row with few numbers is then faulty, and no title."""
    first = start
    for i in range(start - 1, max(start - 6, -1), -1):
        cells = [cell.strip() for cell in split(rows[i][1])]
        if len(cells) != width or width < 2 or all(map(_UNIT.fullmatch, cells)):
            break
        if not any(map(is_number, cells[1:])):
            return first
        if i == start - 1 and (not cells[0] or any(p.fullmatch(key(cells[0])) for p in (INDEX, SAMPLE, NODE, AXIS))):
            break  # a header with numbers for names
        first = i
    return start


def _header(above: Sequence[Row], words: Callable[[Any], list[list[str]]], width: int, seen: list) -> tuple[str, ...]:
    """The names in the nearest row above the numbers that has one for each column."""
    needed = max(j for cells in seen for j, cell in enumerate(cells) if cell.strip()) + 1
    for line, row in above:
        for cells in words(row):
            names = [re.sub(r"\s*\n\s*|\xa0", " ", cell.strip()) for cell in cells]
            if all(_UNIT.fullmatch(name) for name in names) or names[0].casefold() in ("unit", "units"):
                break  # units
            if len(names) == width - 1 > 0 and len({other[0] for other in seen}) == len(seen) > 1:
                if needed < width:
                    names.append("")
                elif all(other[0].strip().isdigit() for other in seen) and all(" " not in name for name in names):
                    names.insert(0, "")  # R names no column of row names
            if len(names) == width and (needed == 1 or (2 * sum(map(bool, names)) >= needed and any(names[1:]))):
                return tuple(names)
            if 2 * len(names) == width > 2 and all(re.fullmatch(r"-?\d+", c) for other in seen for c in other):
                raise ValueError(
                    f"line {line} names {len(names)} columns, but the rows have {width}: commas seem to separate "
                    "both columns and decimals. Save it with semicolons or with decimal points."
                )
    return ()


def _fill(
    body: Sequence[Row], split: Callable[[Any], list[str]], width: int, text: list[int], mark: str
) -> tuple[np.ndarray, dict[int, list[str]]]:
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
        try:
            if "_" in joined or (mark == "," and "." in joined):
                raise ValueError
            values[i] = cells if mark == "." else joined.replace(",", ".").split("\t")
        except ValueError:
            numbers = [_numbers.parse(cell, mark) for cell in cells]
            if None in numbers:
                j = numbers.index(None)
                cause = f"a number with the decimal mark {mark!r} of the others" if is_number(cells[j]) else "a number"
                raise ValueError(
                    f"line {line}, column {j + 1} holds {cells[j].strip()[:40]!r}, which is not {cause}. Mend it."
                ) from None
            values[i] = numbers
    return values, texts
