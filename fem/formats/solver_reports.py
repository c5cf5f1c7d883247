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
    starts = {i for i, (_, line) in enumerate(rows) if _HEADER.match(line) and not _NUMBER.search(line)}
    starts = {i for i in starts if any(_ROW.match(line) for _, line in rows[i + 1 : i + 1 + _NEAR])}
    if not starts or ("," in rows[-1][1] and _ROW.match(rows[-1][1])):
        return list(rows)
    number, header = rows[min(starts)]
    found, part = [], list[str]()
    for i, (line, text) in enumerate(rows):
        if match := _PART.search(text):
            part = [match[1]]
        elif i in starts and text.split() != header.split():
            raise ValueError(f"lines {number} and {line} begin tables of different columns. Export one table a file.")
        elif line > number and _ROW.match(text):
            found.append((line, "\t".join([*_TOUCHING.sub(" ", text).split(), *part])))
    width = found[0][1].count("\t") + 1 - len(part)
    header = header.replace("FOOT-", "").strip()
    ways = (
        re.split(r"\s{2,}", header),
        header.split(),
        re.findall(r"(?i)\S+(?: (?:label|id|number|pt|\(\S*\)|\[\S*\]))*", header),
    )
    names = next((way for way in ways if len(way) == width), None)
    return list(rows) if names is None else [(number, "\t".join(names + ["Part"] * len(part))), *found]
