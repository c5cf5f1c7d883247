"""Reports that solvers print, with a numbered row for each node or element between titles, page heads and totals.

Only the numbered rows are kept. None can be lost unseen, since their numbers are then matched to the mesh's.
"""

import re
from collections.abc import Sequence

from fem.formats.table import Row

_HEADER = re.compile(r"(?i)\s*(node|elem|element)\b(?![^,;|\t\"]*[,;|\t\"])")
_ROW = re.compile(r"\s*\d+(\s+[-+]?(\.?\d|nan|inf)|-\.?\d)", re.IGNORECASE)
_NUMBER = re.compile(r"\s[-+]?[\d.]+(E[-+]?\d+)?(\s|$)")
_PART = re.compile(r"Field Output reported at .* for (?:part|region): *(.*\S)")
_TOUCHING = re.compile(r"(?<=[\d.])(?=-\.?\d)")  # fixed columns leave no room before a minus
_NEAR = 4  # lines from a header to its first row


def as_table(rows: Sequence[Row]) -> list[Row]:
    """A report as a header and rows with tabs between the cells, and any other text as it is."""
    starts = _headers(rows)
    if not starts:
        return list(rows)
    _, last = rows[-1]
    if "," in last and _ROW.match(last):  # a table with commas
        return list(rows)
    number, header = rows[min(starts)]
    found = []
    part: list[str] = []  # the cell that names the current part, if the report has parts
    for i, (line, text) in enumerate(rows):
        if match := _PART.search(text):
            part = [match[1]]
        elif i in starts and text.split() != header.split():
            raise ValueError(f"lines {number} and {line} begin tables of different columns. Export one table a file.")
        elif line > number and _ROW.match(text):
            found.append((line, "\t".join([*_TOUCHING.sub(" ", text).split(), *part])))
    _, first = found[0]
    names = _names(header, first.count("\t") + 1 - len(part))
    if names is None:
        return list(rows)
    names = _with_locations(names, rows[min(starts) + 1][1])
    if part:
        names.append("Part")
    return [(number, "\t".join(names)), *found]


def _with_locations(names: list[str], below: str) -> list[str]:
    """A name that Abaqus prints for several locations, such as a shell's top and bottom, as `NAME:1`, `NAME:2`."""
    locations = re.findall(r"@Loc (\d)", below)
    first = len(names) - len(locations)
    if first < 0:
        return names
    located = zip(names[first:], locations, strict=True)
    return names[:first] + [f"{name}:{location}" if names.count(name) > 1 else name for name, location in located]


def _headers(rows: Sequence[Row]) -> set[int]:
    """The places of the lines that name columns and have numbered rows below them."""
    worded = (i for i, (_, line) in enumerate(rows) if _HEADER.match(line) and not _NUMBER.search(line))
    return {i for i in worded if any(_ROW.match(line) for _, line in rows[i + 1 : i + 1 + _NEAR])}


def _names(header: str, width: int) -> list[str] | None:
    """The header split into `width` names, which may hold spaces; `None` if there is no such way."""
    header = header.replace("FOOT-", "").strip()  # Abaqus's column of footnotes is empty
    ways = (
        re.split(r"\s{2,}", header),
        header.split(),
        re.findall(r"(?i)\S+(?: (?:label|id|number|pt|\(\S*\)|\[\S*\]))*", header),
    )
    return next((way for way in ways if len(way) == width), None)
