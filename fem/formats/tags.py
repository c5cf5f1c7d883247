"""Groups of cells in formats that have no names for them, and keep a number for each cell among their fields."""

import re

import numpy as np

from fem._cells import Block
from fem.formats.raw import RawMesh, groups

_TAGS = re.compile(
    r"(?i)gmsh:physical|medit:ref|cell_?tags|CellEntityIds|ObjectId|(material|region|subdomain)[ _]?(ids?|s)?"
)
_MOST = 1000  # different numbers; an array with more is a field


def tags_of(raw: RawMesh) -> dict[str, np.ndarray]:
    """The array that numbers the groups, by its name. A file that names its groups needs none."""
    if raw.named:
        return {}
    for name in filter(_TAGS.fullmatch, raw.cell_data):
        values = np.asarray(raw.cell_data[name]()).ravel()
        if len(values) != raw.cell_count or values.dtype.kind not in "iuf":
            continue
        found = np.unique(values)
        if len(found) <= _MOST and (np.abs(found) < 2**31).all() and (found == found.round()).all():
            return {name: values.astype(np.int64)}
    return {}


def groups_of(raw: RawMesh) -> dict[str, list[Block]]:
    """The named groups, or else the numbered ones."""
    found = dict(raw.named)
    for tags in tags_of(raw).values():
        start = 0
        for kind, rows in raw.blocks:
            for tag, chosen in groups(tags[start : start + len(rows)]):
                if tag:  # 0 is for no group
                    found.setdefault(str(tag), []).append((kind, np.asarray(rows)[chosen]))
            start += len(rows)
    return found
