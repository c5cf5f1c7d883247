"""What a table's columns mean: labels, node numbers, coordinates, or values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem.formats import frames
from fem.formats._numbers import unit
from fem.formats.names import choose_columns, setting, without_unit
from fem.formats.raw import PART
from fem.formats.stored import Origin, Stored
from fem.formats.table import AXIS, INDEX, NODE, PERHAPS_SAMPLE, SAMPLE, Table, TableFile, key
from fem.mesh import Mesh
from fem.snapshots import naming, numbering
from fem.snapshots.sites import locate

_REMARK = re.compile(r"(remark|note|comment)s?|description|date|status|author")
_PART = re.compile(r"(part|instance|part instance)( name)?")
_BOOKKEEPING = re.compile(r"int(\.? ?pt)?|intpt|integration point|section point")
_STEP = re.compile(r"t|time|step|time ?step")


def by_sample(file: TableFile, mesh: Mesh | None = None, partners: Sequence[str] = ()) -> Stored:
    """The values without their columns of labels. A row is probably a sample. `partners` label the outputs."""
    table, width = file.table, file.table.values.shape[1]
    asked = _asked(file)
    reasons = {j: "remarks" for j in range(width) if _is_remark(table, j)}
    labels: tuple[str, ...] = ()
    certain, confirmed, doubts = False, False, []
    for j in (j for j in range(width) if j not in reasons and j not in asked):
        name, leading = key(table.names[j]) if table.names else None, len(reasons) == j
        named = name is not None and bool(SAMPLE.fullmatch(name))
        guessed = name is not None and bool(PERHAPS_SAMPLE.fullmatch(name) or (leading and INDEX.fullmatch(name)))
        if not (named or guessed or j in table.texts) or width - len(reasons) < 2 or not (cells := _labels(table, j)):
            continue
        partnered = _are_partners(cells, partners)
        if j in table.texts and not (named or leading or partnered):
            continue
        # A unit marks a quantity, also in cells that are text because their units differ.
        if (not named and all(map(unit, cells))) if j in table.texts else _has_unit(table.names[j]):
            continue
        if not named and not partnered and not _is_index(table, j):
            # `ID` may be an inner diameter, and `DP` a pressure drop.
            kept = j not in table.texts and (bool(partners) or not INDEX.fullmatch(str(name)))
            if not asked:
                doubts.append(
                    f"Column {_title(table, j)} of {file.path} is taken for {'a parameter' if kept else 'labels'}. "
                    + (
                        "If it numbers the runs, call it `run`."
                        if kept
                        else "If it is a parameter, give it numbers and a unit."
                    )
                )
            if kept:
                continue
        reasons[j] = "labels of the samples"
        # pandas' index tells nothing unless the rows were shuffled.
        telling = named or j in table.texts or name == "id" or not INDEX.fullmatch(str(name))
        if (telling or (np.diff(table.values[:, j]) < 0).any()) and (partnered or not confirmed):
            labels, certain, confirmed = cells, named and name not in ("name", "label"), partnered
    columns = [j for j in range(width) if j not in reasons]
    counted = not table.names and len(columns) - 1 in _sizes(mesh) and _counts(table.values[:, 0])
    if counted and len(columns) not in _sizes(mesh) and columns[0] == 0:
        reasons[columns.pop(0)] = "a counter"
    columns = asked or columns
    chosen = tuple(table.names[j] for j in columns) if table.names else ()
    found = Stored(_numbers(file, columns), file.wanted or file.name, certain, labels=labels, columns=chosen)
    return replace(found, left_out=_left_out(table, columns, reasons), doubts=tuple(doubts), from_table=True)


def by_node(file: TableFile, mesh: Mesh | None, one_sample: bool = False, is_field: bool = False) -> Stored | None:
    """The samples of a table that has a row a node, if coordinates or node numbers show that it has."""
    table, keys = file.table, [key(name) for name in file.table.names]
    ids, on_cells = _id_column(table, mesh, one_sample or is_field)
    skipped = [j for j, name in enumerate(keys[:2]) if INDEX.fullmatch(name) and _labels(table, j)]
    skipped += [j for j, name in enumerate(keys) if NODE.fullmatch(name) or _BOOKKEEPING.fullmatch(name)]
    axes = _axes(table, mesh, ids)
    if not axes and ids is None and not (one_sample and keys):
        return None
    steps = _first(table, SAMPLE) if _first(table, SAMPLE) is not None else _first(table, _STEP, "T")
    if steps is not None and not _repeats(table, axes or [j for j in [ids] if j is not None], steps):
        steps = None
    parts = _first(table, _PART) if ids is not None else None
    taken = {ids, steps, parts, *axes, *skipped}
    columns = [j for j in range(table.values.shape[1]) if j not in taken and not _is_remark(table, j)]
    if not (columns := [j for j in columns if j not in table.texts] or columns):
        return None
    labels: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()
    if keys:
        names = _names(file, columns)
        name, samples = choose_columns(names, file.wanted, file.path, one_sample or steps is not None)
        if any("@" in name for name in names):
            settings = tuple(setting(names[sample[0]]) for sample in samples)
        else:
            labels = tuple(names[sample[0]] for sample in samples)
    else:
        _names(file, [])
        each = list(range(len(columns)))
        name, samples = file.name, [each] if one_sample else [[i] for i in each]
    if len({len(sample) for sample in samples}) > 1:
        raise ValueError(f"the samples of {name!r} differ in their components. Name one of them.")
    used = [columns[i] for sample in samples for i in sample]
    values = _numbers(file, used).reshape(len(table.values), len(samples), -1).swapaxes(0, 1)
    numbers = None if ids is None else _whole(table, ids, bool(axes))
    if numbers is not None and parts is not None and mesh is not None:
        numbers = numbering.in_parts(mesh, numbers, _cells(table, parts))
    left_out = _left_out(table, [*used, *axes, *(j for j in (ids, steps, parts) if j is not None)], {})
    whole = Stored(values, name, True, settings=settings, left_out=left_out, from_table=True)

    def part(rows: np.ndarray, time: float | None = None) -> Stored:
        if axes:
            points = table.values[rows[:, None], axes]
            once = numbers is not None and len(np.unique(numbers[rows])) == len(rows)
            found = replace(
                whole, values=values[:, rows], points=points, ids=np.asarray(numbers)[rows] if once else None
            )
        else:
            rows = rows if numbers is None else rows[_order(numbers[rows], values[:, rows])]
            found = replace(whole, values=values[:, rows, 0] if values.shape[2] == 1 else values[:, rows])
            found = replace(found, ids=None if numbers is None else numbers[rows], on_cells=on_cells)
        return replace(found, origins=(Origin(file.path, time, found.points),) * len(samples))

    if steps is None:
        return replace(part(np.arange(len(table.values))), labels=labels if len(samples) > 1 else ())
    groups: dict[str, list[int]] = {}
    for row, label in enumerate(_cells(table, steps)):
        groups.setdefault(label, []).append(row)
    runs = bool(SAMPLE.fullmatch(keys[steps]))
    timed = not runs and steps not in table.texts
    found = ((repr(label), part(np.array(rows), float(label) if timed else None)) for label, rows in groups.items())
    return replace(frames.series(found, len(groups)), labels=tuple(groups) if runs and len(samples) == 1 else ())


def coordinates(table: Table) -> np.ndarray | None:
    """The columns that are named as coordinates."""
    return table.values[:, axes] if (axes := _axes(table, None, None)) else None


def _asked(file: TableFile) -> list[int]:
    if file.wanted is None:
        return []
    names = _names(file, list(range(file.table.values.shape[1])))
    parts = [file.wanted] if file.wanted in names else file.wanted.split(",")
    found = [choose_columns(names, part.strip(), file.path, False)[1] for part in parts]
    return [j for samples in found for sample in samples for j in sample]


def _title(table: Table, j: int) -> str:
    return repr(table.names[j]) if table.names and table.names[j] else str(j + 1)


def _left_out(table: Table, used: list[int], reasons: dict[int, str]) -> tuple[str, ...]:
    others = sorted(set(range(table.values.shape[1])) - set(used))
    return tuple(f"{_title(table, j)} ({reasons.get(j, 'not chosen')})" for j in others)


def _has_unit(name: str) -> bool:
    return without_unit(name) != name.strip() and not re.search(r"[\[(]\s*(-|#|1|no\.?|)\s*[\])]$", name.casefold())


def _are_partners(cells: Sequence[str], partners: Sequence[str]) -> bool:
    """Whether most of these labels are those of the outputs too."""
    if len(partners) < 2:
        return False
    own, theirs = naming.identities(cells, partners)
    return 2 * len(set(own) & set(theirs)) > len(cells)


def _is_index(table: Table, j: int) -> bool:
    """Whether a column of labels can be no parameter: it counts, has no name, or holds words with numbers."""
    if j in table.texts:
        numbered = all(re.search(r"^\D.*\d|\.\w+$", cell) for cell in table.texts[j])
        return numbered or not table.names or bool(INDEX.fullmatch(key(table.names[j])))
    return naming.counts(table.values[:, j]) or key(table.names[j]).startswith("unnamed") or not table.names[j]


def _id_column(table: Table, mesh: Mesh | None, is_field: bool) -> tuple[int | None, bool | None]:
    """The column that numbers the nodes or elements, and whether its name says elements."""
    if not table.names:
        return _counter(table, mesh), None
    named = [
        (j, bool(re.match("e|cell", key(name)))) for j, name in enumerate(table.names) if NODE.fullmatch(key(name))
    ]
    if named:
        j, on_cells = min(named, key=lambda each: each[1])
        return j, None if key(table.names[j]).startswith(("dof", "point")) else on_cells
    name, column = key(table.names[0]), table.values[:, 0]
    # Under any other name, a column that holds just the mesh's numbers is known by them.
    other = any(pattern.fullmatch(name) for pattern in (SAMPLE, PERHAPS_SAMPLE, AXIS, _STEP)) or _counts(column)
    known = INDEX.fullmatch(name) or name == "label" or not (other or _has_unit(table.names[0]))
    indexed = is_field and known and not (column[0] == 0 and _counts(column))
    return (_counter(table, mesh) if indexed else None), True if name.startswith(("elem", "cell")) else None


def _whole(table: Table, j: int, optional: bool) -> np.ndarray | None:
    """A column of node or element numbers, which may be written as `N12`."""
    column = table.values[:, j]
    if j in table.texts:
        column = np.array(
            [float(m[1]) if (m := re.fullmatch(r"\D*(\d+)", cell)) else np.nan for cell in table.texts[j]]
        )
    if (bad := np.flatnonzero(~((column == column.round()) & (np.abs(column) < PART)))).size and not optional:
        raise ValueError(f"{_cells(table, j)[bad[0]]!r} in column {_title(table, j)} is no whole number. Mend it.")
    return None if bad.size else column.astype(np.int64)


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
    (rows, columns), first = table.values.shape, table.values[:, 0]
    if mesh is None or columns < 2 or columns - 1 in _sizes(mesh) or not (np.abs(first) < PART).all():
        return None
    if rows in _sizes(mesh) and _counts(np.sort(first)):
        return 0
    with suppress(ValueError):
        if _labels(table, 0) and numbering.locate(mesh, first.astype(np.int64), None):
            return 0
    return None


def _repeats(table: Table, places: list[int], steps: int) -> bool:
    """Whether the samples stand below one another."""
    rows = len(table.values)
    count = len(set(_cells(table, steps)))
    return bool(places) and count > 1 and rows >= count * len(np.unique(table.values[:, places], axis=0))


def _order(ids: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A row for each number, sorted. A node on the border of two regions may be listed in both."""
    _, first, group = np.unique(ids, return_index=True, return_inverse=True)
    same = (values == values[:, first[group]]) | np.isnan(values)
    if (bad := np.flatnonzero(~same.all(axis=(0, 2)))).size:
        raise ValueError(
            f"number {ids[bad[0]] % PART} is not listed just once, and its values differ. Export one step, averaged "
            "at the nodes or taken at the elements' centres."
        )
    return first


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
        raise ValueError(
            f"column {_title(file.table, j)} holds text, such as {max(file.table.texts[j][:50], key=len)[:40]!r}. "
            f"Code it as numbers, or name the columns to use, as in {file.path}:A,B."
        )
    return np.take(file.table.values, columns, axis=1)


def _sizes(mesh: Mesh | None) -> tuple[int, ...]:
    return (len(mesh.points), mesh.source_size, mesh.source_cell_count) if mesh else ()


def _counts(column: np.ndarray) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())
