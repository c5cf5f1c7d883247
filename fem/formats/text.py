"""Tables in text files, whatever their encoding, delimiter and decimal mark."""

import codecs
import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from fem.files import atomic_path
from fem.formats import _encoding, solver_reports, table
from fem.formats._numbers import is_number, unit
from fem.formats.limits import MOST_TEXT_BYTES, check_room, check_size
from fem.formats.stored import reading

_COMMENT = re.compile(r'\s*("?)(?:%+|#+(?![A-Z][A-Z/0]{2,4}[!,;\t])|//|!)')  # not a spreadsheet's #N/A
_BLANK = re.compile(r'[\s,;|"\x1a]*')
_OPEN_QUOTE = re.compile(r'(^|[,;|\s])"[^"]*$')
_MOST_BREAKS = 200  # in one row: a quote that stays open longer is a stray one
_EXPRESSION = re.compile(r"\s+(?=\S+(?: \(\S*\))? @ )(?!\(\S*\) @ )")  # where COMSOL's `T (K) @ L=2 m` begins
# Each delimiter's head start. A tab or a semicolon is seldom there by chance, so it wins even beside columns of text.
_DELIMITERS = {"\t": 0.3, ";": 0.6, "|": 0.6, ",": 0.3, " ": 0.0}
_PROBED_LENGTH = 2000  # characters of a line that tell its delimiter
_TITLE_ROWS = 20  # among which the name of a lone column is looked for
_PROBED_BYTES = 200  # that show UTF-16 without its mark
_LEAST_ZEROS = 0.4  # their share that are zero then; it is a half if all characters are Latin
_MEMORY_A_BYTE = 3  # as bytes, as text and as lines


def read(path: Path) -> table.Table:
    with reading(path):
        check_room([check_size(path.stat().st_size, MOST_TEXT_BYTES, "bytes of text")], _MEMORY_A_BYTE)
        rows: list[table.Row] = []
        comments: list[table.Row] = []
        for number, line in _lines(_decode(path.read_bytes())):
            if mark := _COMMENT.match(line):
                comments.append((number, mark[1] + line[mark.end() :].strip(" ")))
            elif not _BLANK.fullmatch(line):
                rows.append((number, line))
        if any(re.match(r"\s*Grid\s*$", line) for _, line in comments):
            raise ValueError("it is in COMSOL's grid format. Export the data as a spreadsheet.")
        rows = solver_reports.as_table(rows)
        delimiter = _delimiter(rows)
        commas = any("," in line and (delimiter != "," or '"' in line) for _, line in rows)
        split = partial(_split, delimiter=delimiter)
        words = partial(_words, delimiter=delimiter)
        usual_mark = "," if delimiter == ";" else None
        found = table.build(rows, split, comments, words, usual_mark, commas)
        if delimiter == "," and not found.names and all(re.fullmatch(r"-?\d+(,\d+)?", line) for _, line in rows):
            raise ValueError(
                f"{rows[-1][1]!r} on line {rows[-1][0]} may be two whole numbers or one with a decimal comma. "
                "Add a first line with the names of the columns."
            )
        return found


def _lines(text: str) -> Iterator[table.Row]:
    """The numbered lines. One goes on through a line break within a quoted cell."""
    lines = text.split("\n")
    number = 0
    while number < len(lines):
        line = lines[number]
        end = number + 1
        if '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line):
            quotes = accumulate(each.count('"') for each in lines[end : end + _MOST_BREAKS])
            end += next((i for i, count in enumerate(quotes, 1) if count % 2), 0)
            line = "\n".join(lines[number:end])
        yield number + 1, line
        number = end


def _decode(data: bytes) -> str:
    encoding = _unmarked_utf16(data[:_PROBED_BYTES])
    text = data.decode(encoding) if encoding else _encoding.decode(data)
    if text is None or "\0" in text:
        raise ValueError("it is not a text file. Give it the suffix of its format, or export it as CSV.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(start: bytes) -> str | None:
    """The encoding of a text that begins with `start`, if it has no mark and most of every other byte is zero."""
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return None
    little = start[1::2].count(0) > _LEAST_ZEROS * len(start)
    big = start[::2].count(0) > _LEAST_ZEROS * len(start)
    if little == big:
        return None
    return "utf-16-le" if little else "utf-16-be"


def _delimiter(rows: Sequence[table.Row]) -> str:
    """The delimiter that leaves the largest share of numbers in the last rows."""
    lines = [line[:_PROBED_LENGTH] for _, line in table.probes(rows)]
    lines = [line for line in lines if re.search(r"\d", line)] or lines  # a short table's header is among them
    titles = [line for _, line in rows[:_TITLE_ROWS] if not is_number(line) and not unit(line)]
    if all(map(_is_one_value, lines)) and titles and not re.search(r"[,;|\t]", titles[-1]):
        return ";"  # one named column, whose commas are decimal
    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    if scores[" "] == 1:  # all numbers, so commas are decimal, unless each comes before a space as in `1, 2.5`
        spaced = scores[","] and all(", " in line and not re.search(r",\S", line) for line in lines)
        scores[" " if spaced else ","] = 0
    if scores["\t"] and scores[","] and all("\t" in line.strip() and ",\t" not in line for line in lines):
        del scores[","]
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else " "


def _is_one_value(line: str) -> bool:
    if is_number(line):
        return len(line.split()) == 1
    return bool(unit(line)) and "  " not in line


def _score(lines: list[str], delimiter: str) -> float:
    """The share of numbers among the cells, with the delimiter's head start; 0 if it does not split most lines."""
    whole = [line.rpartition(delimiter)[0] if len(line) == _PROBED_LENGTH else line for line in lines]
    rows = [_split(line, delimiter) for line in whole]
    rows = [row for row in rows if len(row) > 1]
    cells = [cell for row in rows for cell in row]
    numbers = [cell for cell in cells if is_number(cell) or (delimiter != " " and unit(cell))]
    if 2 * len(rows) < len(lines) or not any(cell.strip() for cell in numbers):
        return 0
    return len(numbers) / len(cells) + _DELIMITERS[delimiter]


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " and line.isascii() else _plain(line, delimiter)
    try:
        line = line.strip().replace("\t", " ") if delimiter == " " else line
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return _plain(line, delimiter)


def _plain(line: str, delimiter: str) -> list[str]:
    return re.split(r"[ \t]+", line.strip()) if delimiter == " " else line.split(delimiter)


def _words(line: str, delimiter: str) -> list[list[str]]:
    """The ways to split a header, whose names may hold the delimiter, as COMSOL's `T (K) @ t=0, k=1` does."""
    cells = _split(line, delimiter)
    joined: list[list[str]] = []
    sample = False  # whether the current name has passed its @
    for cell in cells:
        last = joined[-1][-1] if joined else ""
        setting = sample and "=" in cell and "@" not in cell
        loose = delimiter == " " and (cell[:1] in "([@" or last[-1:] in "@,;:" or last.count("(") > last.count(")"))
        if joined and (setting or loose):
            joined[-1].append(cell)
        else:
            joined.append([cell])
            sample = False
        sample |= "@" in cell
    ways = [[delimiter.join(name) for name in joined], cells]
    if delimiter == " " and " @ " in line:
        axes, *samples = _EXPRESSION.split(line.strip())
        ways.insert(0, [*axes.split(), *samples])
    if delimiter == " ":
        ways.append(re.split(r"\s{2,}|\t", line.strip()))
    return ways


def write(
    path: Path, header: list[str], values: np.ndarray, overwrite: bool, labels: Mapping[str, Sequence[str]] = {}
) -> None:
    """Write a CSV file with a row a sample. `labels` are columns of words that come before the values."""
    header = [_inert(name) for name in (*labels, *header)]
    with atomic_path(path, overwrite) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        # As a comment, the header is skipped by numpy.loadtxt. Its first cell must then need no quotes.
        csv.writer(file, lineterminator="\n").writerow(["# " + _unquoted(header[0]), *header[1:]])
        form = "%.9g" if values.real.dtype == np.float32 else "%.17g"
        if not labels and not np.iscomplexobj(values):
            np.savetxt(file, values, form, ",")
            return
        for *words, row in zip(*labels.values(), values, strict=True):
            cells = [_unquoted(_inert(word)) for word in words] + [_spelled(value, form) for value in row]
            file.write(",".join(cells) + "\n")


def write_columns(path: Path, columns: Mapping[str, Sequence[float | str]], overwrite: bool, mark: str = "") -> None:
    """Write a CSV file of named columns, each of numbers or of words. The header starts with `mark`."""
    first, *others = map(_inert, columns)
    with atomic_path(path, overwrite) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([mark + _unquoted(first), *others])
        for row in zip(*columns.values(), strict=True):
            writer.writerow([_inert(cell) if isinstance(cell, str) else shortest(cell) for cell in row])


def shortest(number: float) -> str:
    """The shortest text that gives the number back. A whole one has no decimal point."""
    return repr(float(number)).removesuffix(".0")


def _spelled(value: complex, form: str) -> str:
    """A number as COMSOL and MATLAB print it."""
    real = form % value.real
    return f"{real}{form.replace('%', '%+') % value.imag}i" if value.imag else real


def spellings(name: str) -> set[str]:
    """What `write` may make of a column's name."""
    return {_inert(name), _unquoted(_inert(name))}


def _unquoted(cell: str) -> str:
    """A cell without the characters that would need quotes."""
    return re.sub('[,"]', "_", cell)


def _inert(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, also after a semicolon if that is its delimiter."""
    return re.sub(r"(^|;)(?=[\s\"]*[-+=@])", r"\1'", cell)
