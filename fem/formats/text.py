"""Tables in text files, whatever their encoding, delimiter and decimal mark."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, compress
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
_DELIMITERS = ("\t", ";", "|", ",", " ")


def read(path: Path) -> table.Table:
    with reading(path):
        check_room([check_size(path.stat().st_size, MOST_TEXT_BYTES, "bytes of text")], 3)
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
        split, words = partial(_split, delimiter=delimiter), partial(_words, delimiter=delimiter)
        found = table.build(rows, split, comments, words, "," if delimiter == ";" else None, commas)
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
        line, end = lines[number], number + 1
        if '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line):
            quotes = accumulate(each.count('"') for each in lines[end : end + _MOST_BREAKS])
            end += next((i for i, count in enumerate(quotes, 1) if count % 2), 0)
            line = "\n".join(lines[number:end])
        yield number + 1, line
        number = end


def _decode(data: bytes) -> str:
    start = data[:200]
    unmarked = [name for name, i in (("utf-16-le", 1), ("utf-16-be", 0)) if start[i::2].count(0) > 0.4 * len(start)]
    marked = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = data.decode(unmarked[0]) if len(unmarked) == 1 and not marked else _encoding.decode(data)
    if text is None or "\0" in text:
        raise ValueError("it is not a text file. Give it the suffix of its format, or export it as CSV.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _delimiter(rows: Sequence[table.Row]) -> str:
    """The delimiter that leaves the largest share of numbers in the last rows."""
    lines = [line[:2000] for _, line in table.probes(rows)]
    lines = [line for line in lines if re.search(r"\d", line)] or lines  # a short table's header is among them
    named = [line for _, line in rows[:20] if not is_number(line) and not unit(line)]
    single = all((is_number(line) and len(line.split()) == 1) or (unit(line) and "  " not in line) for line in lines)
    if single and named and not re.search(r"[,;|\t]", named[-1]):
        return ";"  # one named column, whose commas are decimal

    def score(delimiter: str) -> float:
        split = [_split(line.rpartition(delimiter)[0] if len(line) == 2000 else line, delimiter) for line in lines]
        cells = [cell for row in split if len(row) > 1 for cell in row]
        numeric = [is_number(cell) or (delimiter != " " and bool(unit(cell))) for cell in cells]
        if 2 * sum(len(row) > 1 for row in split) < len(split) or not any(map(str.strip, compress(cells, numeric))):
            return 0
        # A tab or a semicolon is seldom there by chance, so it wins even beside columns of text.
        return sum(numeric) / len(cells) + {"\t": 0.3, ";": 0.6, "|": 0.6, ",": 0.3, " ": 0}[delimiter]

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    if scores[" "] == 1:  # all numbers, so commas are decimal, unless each comes before a space as in `1, 2.5`
        spaced = scores[","] and all(", " in line and not re.search(r",\S", line) for line in lines)
        scores[" " if spaced else ","] = 0
    if scores["\t"] and scores[","] and all("\t" in line.strip() and ",\t" not in line for line in lines):
        del scores[","]
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else " "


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
    return [*ways, re.split(r"\s{2,}|\t", line.strip())] if delimiter == " " else ways


def write(
    path: Path, header: list[str], values: np.ndarray, overwrite: bool, labels: Mapping[str, Sequence[str]] = {}
) -> None:
    """`labels` are columns of words that come before the values."""
    header = [_inert(name) for name in (*labels, *header)]
    with atomic_path(path, overwrite) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        # As a comment, the header is skipped by numpy.loadtxt. Its first cell must then need no quotes.
        csv.writer(file, lineterminator="\n").writerow(["# " + re.sub('[,"]', "_", header[0]), *header[1:]])
        form = "%.9g" if values.dtype == np.float32 else "%.17g"
        if not labels:
            np.savetxt(file, values, form, ",")
            return
        for *words, row in zip(*labels.values(), values, strict=True):
            file.write(
                ",".join([*(re.sub('[,"]', "_", _inert(word)) for word in words), *(form % x for x in row)]) + "\n"
            )


def spellings(name: str) -> set[str]:
    """What `write` may make of a column's name."""
    return {_inert(name), re.sub('[,"]', "_", _inert(name))}


def _inert(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, also after a semicolon if that is its delimiter."""
    return re.sub(r"(^|;)(?=[\s\"]*[-+=@])", r"\1'", cell)
