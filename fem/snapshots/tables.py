"""What a table's columns mean: labels, node numbers, coordinates, or values."""

import re
from dataclasses import replace

import numpy as np

from fem.formats import frames
from fem.formats.names import choose_columns
from fem.formats.stored import Stored
from fem.formats.table import AXIS, INDEX, NODE, SAMPLE, Table, TableFile, key
from fem.mesh import Mesh
from fem.snapshots.sites import locate

_REMARK = re.compile(r"(remark|note|comment)s?|description|date|status|author")
_STEP = re.compile(r"t|time|step|time ?step")


def by_sample(file: TableFile, mesh: Mesh | None = None) -> Stored:
    """The values without their columns of labels. A row is probably a sample."""
    table, certain = file.table, False
    labels: tuple[str, ...] = ()
    columns = list(range(table.values.shape[1]))
    columns = [j for j in columns if not _is_remark(table, j)]
    for j in list(columns):
        name = key(table.names[j]) if table.names else None
        named, leading = name is not None and bool(SAMPLE.fullmatch(name)), j == columns[0]
        index = leading and (j in table.texts or (name is not None and INDEX.fullmatch(name)))
        if (named or index) and len(columns) > 1 and (cells := _labels(table, j)):
            columns.remove(j)
            # pandas' index tells nothing unless the rows were shuffled.
            if named or j in table.texts or name == "id" or (np.diff(table.values[:, j]) < 0).any():
                labels, certain = cells, named and name not in ("name", "label")
    if not table.names and len(columns) - 1 in _sizes(mesh) and _counts(table.values[:, 0]):
        columns = columns[1:] if len(columns) not in _sizes(mesh) and columns[0] == 0 else columns
    if file.wanted is not None:
        names = _names(file, list(range(table.values.shape[1])))
        parts = [file.wanted] if file.wanted in names else file.wanted.split(",")
        found = [choose_columns(names, part.strip(), file.path, False)[1] for part in parts]
        columns = [j for samples in found for sample in samples for j in sample]
    chosen = tuple(table.names[j] for j in columns) if table.names else ()
    values = _numbers(file, columns)
    return Stored(values, file.wanted or file.name, certain, labels=labels, columns=chosen, from_table=True)


def by_node(file: TableFile, mesh: Mesh | None, one_sample: bool = False) -> Stored | None:
    """The samples of a table that has a row a node, if coordinates or node numbers show that it has."""
    table, keys = file.table, [key(name) for name in file.table.names]
    ids = _first(table, NODE) if keys else _counter(table, mesh)
    skipped = [j for j, name in enumerate(keys[:2]) if INDEX.fullmatch(name) and _labels(table, j)]
    axes = _axes(table, mesh, ids)
    if not axes and ids is None and not (one_sample and keys):
        return None
    steps = _first(table, SAMPLE) if _first(table, SAMPLE) is not None else _first(table, _STEP, "T")
    if steps is not None and not _repeats(table, axes or [j for j in [ids] if j is not None], steps):
        steps = None
    columns = [j for j in range(table.values.shape[1]) if j not in {ids, steps, *axes, *skipped}]
    if not (columns := [j for j in columns if not _is_remark(table, j)]):
        return None
    if keys:
        names = _names(file, columns)
        name, samples = choose_columns(names, file.wanted, file.path, one_sample or steps is not None)
        labels = tuple(names[s[0]] for s in samples) if not any("@" in name for name in names) else ()
    else:
        _names(file, [])
        each = list(range(len(columns)))
        name, samples, labels = file.name, [each] if one_sample else [[i] for i in each], ()
    if len({len(sample) for sample in samples}) > 1:
        raise ValueError(f"the samples of {name!r} differ in their components. Name one of them.")
    values = _numbers(file, [columns[i] for sample in samples for i in sample])
    values = values.reshape(len(values), len(samples), -1).swapaxes(0, 1)

    def part(rows: np.ndarray) -> Stored:
        if axes:
            return Stored(values[:, rows], name, True, points=table.values[:, axes][rows], from_table=True)
        rows = rows if ids is None else rows[_order(table.values[rows, ids])]
        found = values[:, rows]
        return Stored(found[..., 0] if found.shape[2] == 1 else found, name, True, from_table=True)

    if steps is None:
        return replace(part(np.arange(len(table.values))), labels=labels if len(samples) > 1 else ())
    groups: dict[str, list[int]] = {}
    for row, label in enumerate(_cells(table, steps)):
        groups.setdefault(label, []).append(row)
    whole = frames.series(((repr(label), part(np.array(rows))) for label, rows in groups.items()), len(groups))
    return replace(whole, labels=tuple(groups) if SAMPLE.fullmatch(keys[steps]) and len(samples) == 1 else ())


def _is_remark(table: Table, j: int) -> bool:
    named = bool(table.names) and bool(_REMARK.fullmatch(key(table.names[j])))
    return named and (j in table.texts or bool(np.isnan(table.values[:, j]).all()))


def _first(table: Table, pattern: re.Pattern[str], but: str = "") -> int | None:
    names = table.names
    return next((j for j, name in enumerate(names) if pattern.fullmatch(key(name)) and name != but), None)


def _axes(table: Table, mesh: Mesh | None, ids: int | None) -> list[int]:
    """The columns of coordinates: by their names, or in a table without names because they fit the mesh."""
    values, found = table.values, dict[str, int]()
    for j, name in enumerate(table.names):
        if (match := AXIS.fullmatch(key(name))) and j not in table.texts:
            found.setdefault(match[1] or match[2], j)
    if "x" in found or "z" not in found:
        found.pop("r", None)
    if found or table.names or mesh is None or len(values) < min(len(mesh.points), mesh.source_cell_count):
        return [found[axis] for axis in sorted(found)] if found and min(found) in "rx01" else []
    start, d = int(ids is not None), mesh.points.shape[1]
    for first in {start, 0}:
        try:
            locate(mesh, values[:, first : first + d])
        except ValueError:
            continue
        padding = [j for j in range(first + d, min(first + 3, values.shape[1] - 1)) if not values[:, j].any()]
        return [*range(first, first + d), *padding] if first + d < values.shape[1] else []
    return []


def _counter(table: Table, mesh: Mesh | None) -> int | None:
    """A first column that numbers the mesh's points or cells."""
    rows, columns = table.values.shape
    counts = rows in _sizes(mesh) and _counts(np.sort(table.values[:, 0]))
    return 0 if counts and columns - 1 not in _sizes(mesh) else None


def _repeats(table: Table, places: list[int], steps: int) -> bool:
    """Whether the samples stand below one another."""
    rows = len(table.values)
    count = len(set(_cells(table, steps)))
    return bool(places) and count > 1 and rows >= count * len(np.unique(table.values[:, places], axis=0))


def _order(ids: np.ndarray) -> np.ndarray:
    order = np.argsort(ids, kind="stable")
    if (bad := np.flatnonzero(~(np.diff(ids[order]) > 0))).size:
        raise ValueError(f"node {ids[order][bad[0] + 1]:g} is not listed just once. Give one row for each node.")
    return order


def _cells(table: Table, j: int) -> list[str]:
    return table.texts.get(j) or [f"{value:.15g}" for value in table.values[:, j]]


def _labels(table: Table, j: int) -> tuple[str, ...]:
    """A column's cells, if they are words or whole numbers and all differ."""
    values, cells = table.values[:, j], _cells(table, j)
    whole = j in table.texts or (values == np.round(values)).all()
    return tuple(cells) if whole and len(set(cells)) == len(cells) else ()


def _names(file: TableFile, columns: list[int]) -> list[str]:
    if not file.table.names and file.wanted is not None:
        raise ValueError(f"it has no header, so no column is called {file.wanted!r}. Leave the name out.")
    return [file.table.names[j] for j in columns]


def _numbers(file: TableFile, columns: list[int]) -> np.ndarray:
    if (j := next((j for j in columns if j in file.table.texts), None)) is not None:
        name = repr(file.table.names[j]) if file.table.names else j + 1
        raise ValueError(
            f"column {name} holds text, such as {max(file.table.texts[j][:50], key=len)[:40]!r}. Code it as "
            f"numbers, or name the columns to use, as in {file.path}:A,B."
        )
    return np.take(file.table.values, columns, axis=1)


def _sizes(mesh: Mesh | None) -> tuple[int, ...]:
    return (len(mesh.points), mesh.source_size, mesh.source_cell_count) if mesh else ()


def _counts(column: np.ndarray) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())
