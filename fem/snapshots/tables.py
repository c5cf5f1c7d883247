"""What a table's columns mean: labels, node numbers, coordinates, or values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from fem.formats import frames, sweeps
from fem.formats._numbers import unit
from fem.formats.names import choose_columns, component_names, listed, setting, without_unit
from fem.formats.raw import PART
from fem.formats.stored import Origin, Stored
from fem.formats.table import AXIS, INDEX, NODE, PERHAPS_SAMPLE, SAMPLE, Table, TableFile, key
from fem.mesh import Mesh
from fem.snapshots import naming, numbering, text_columns
from fem.snapshots.sites import locate

_REMARK = re.compile(r"(remark|note|comment)s?|description|date|status|author")
_PART = re.compile(r"(part|instance|part instance)( name)?")
_BOOKKEEPING = re.compile(r"int(\.? ?pt)?|intpt|integration point|section point")
_MOST_SHARED = 0.4  # of the nodes: if more are listed again, they are no borders of regions
_STEP = re.compile(r"t|time|step|time ?step")


@dataclass
class _Labelling:
    """What a table with a row for each sample holds beside its values.

    Attributes:
        reasons: for each column that holds no values, why it is left out.
        labels: of the samples, from the most telling column.
        certain: whether that column's name shows that a row is a sample.
        confirmed: whether the outputs have those labels too.
        doubts: what is worth a warning.
    """

    reasons: dict[int, str]
    labels: tuple[str, ...] = ()
    certain: bool = False
    confirmed: bool = False
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _NodalColumns:
    """What the columns hold in a table that has a row for each node or element.

    Attributes:
        ids: the column of their numbers, if any.
        on_cells: whether those are of elements, if their name says.
        axes: the columns of coordinates.
        steps: the column that tells apart samples that stand below one another, if any.
        parts: the column of the parts in which the numbers count, if any.
        values: the columns that may be fields.
    """

    ids: int | None
    on_cells: bool | None
    axes: list[int]
    steps: int | None
    parts: int | None
    values: list[int]

    @property
    def places(self) -> list[int]:
        """The columns that say where and when a row's values hold."""
        return [*self.axes, *(j for j in (self.ids, self.steps, self.parts) if j is not None)]


def by_sample(file: TableFile, mesh: Mesh | None = None, partners: Sequence[str] = ()) -> Stored:
    """The values without their columns of labels. A row is probably a sample. `partners` label the outputs."""
    table = file.table
    if file.end:
        raise ValueError(f"it has no row for each node, and so no {file.end} step. Leave out @{file.end}.")
    asked = asked_for(file)
    found = _labelling(file, asked, partners)
    reasons = found.reasons | dict.fromkeys(file.taken, f"among the {file.taken_by}")
    columns = [j for j in range(table.values.shape[1]) if j not in reasons]
    if file.taken:
        if not columns:
            raise ValueError("it has no column left that is not both an input and an output. Name the columns of each.")
        shared = listed([table.names[j] for j in file.taken])
        found.doubts.append(
            f"The columns {shared} of {file.path} are {file.taken_by}, so they are left out of the rest."
        )
    if _starts_with_counter(table, columns, mesh):
        reasons[columns.pop(0)] = "a counter"
    columns = asked or columns
    _check_mixed_are_among(table, columns)
    has_categories = file.takes_text and bool(table.names) and any(j in table.texts for j in columns)
    if has_categories:
        numbers = text_columns.with_categories(file, columns)
    else:
        numbers = text_columns.Parameters(_numbers(file, columns), _names(file, columns) if table.names else [])
    return Stored(
        numbers.values,
        file.wanted or file.name,
        samples_first=found.certain or has_categories,
        labels=found.labels,
        columns=tuple(numbers.names),
        has_categories=has_categories,
        left_out=_left_out(table, columns, reasons),
        doubts=(*found.doubts, *numbers.doubts),
        from_table=True,
    )


def by_node(file: TableFile, mesh: Mesh | None, one_sample: bool = False, is_field: bool = False) -> Stored | None:
    """The samples of a table that has a row a node, if coordinates or node numbers show that it has."""
    found = _by_node(file, mesh, one_sample, is_field)
    if found is None:
        return None
    found = sweeps.with_times(found)
    return sweeps.at_end(found, file.end) if file.end else found


def as_runs(file: TableFile, mesh: Mesh | None) -> Stored | TableFile:
    """The runs of a table whose columns are a sweep in time, and any other table as it is."""
    if file.end or not any("@" in name for name in file.table.names):
        return file
    with suppress(ValueError):  # its reader says so again
        found = by_node(file, mesh)
        if found is not None and found.runs:
            return found
    return file


def _by_node(file: TableFile, mesh: Mesh | None, one_sample: bool, is_field: bool) -> Stored | None:
    table = file.table
    columns = _nodal_columns(table, mesh, one_sample, is_field)
    if columns is None:
        return None
    _check_mixed_are_among(table, [])
    whole = _nodal_values(file, columns, one_sample)
    numbers = None if columns.ids is None else _whole(table, columns.ids, optional=bool(columns.axes))
    if numbers is not None and columns.parts is not None and mesh is not None:
        numbers = numbering.in_parts(mesh, numbers, _cells(table, columns.parts))

    def part(rows: np.ndarray, time: float | None = None) -> Stored:
        if columns.axes:
            found = _at_points(whole, rows, table.values[rows[:, None], columns.axes], numbers)
        else:
            regions = None if columns.parts is None else np.array(_cells(table, columns.parts))
            found = _at_numbers(whole, rows, numbers, columns.on_cells, regions)
        return replace(found, origins=(Origin(file.path, time, found.points),) * len(whole.values))

    if columns.steps is None:
        return part(np.arange(len(table.values)))
    groups: dict[str, list[int]] = {}
    for row, label in enumerate(_cells(table, columns.steps)):
        groups.setdefault(label, []).append(row)
    are_runs = bool(SAMPLE.fullmatch(key(table.names[columns.steps])))
    timed = not are_runs and columns.steps not in table.texts
    parts = ((repr(label), part(np.array(rows), float(label) if timed else None)) for label, rows in groups.items())
    labels = tuple(groups) if are_runs and len(whole.values) == 1 else ()
    return replace(frames.series(parts, len(groups)), labels=labels)


def coordinates(table: Table) -> np.ndarray | None:
    """The columns that are named as coordinates."""
    axes = _named_axes(table)
    return table.values[:, axes] if axes else None


def asked_for(file: TableFile) -> list[int]:
    """The columns that were chosen by name."""
    if file.wanted is None:
        return []
    names = _names(file, list(range(file.table.values.shape[1])))
    parts = [file.wanted] if file.wanted in names else file.wanted.split(",")
    found = [choose_columns(names, part.strip(), file.path, False)[1] for part in parts]
    return [j for samples in found for sample in samples for j in sample]


def _check_mixed_are_among(table: Table, used: Sequence[int]) -> None:
    """Numbers with a word among them are never left out as labels would be: they are a category, or a mistake."""
    for j, fault in table.faults.items():
        if j not in used:
            raise ValueError(fault)


def _labelling(file: TableFile, asked: Sequence[int], partners: Sequence[str]) -> _Labelling:
    """Find the columns of remarks and of labels, among those that neither side has chosen."""
    table = file.table
    width = table.values.shape[1]
    found = _Labelling({j: "remarks" for j in range(width) if is_remark(table, j)})
    for j in range(width):
        is_the_last_left = width - len(found.reasons) < 2
        if j not in found.reasons and j not in asked and j not in file.taken and not is_the_last_left:
            _take_if_labels(found, file, j, partners, quiet=bool(asked))
    return found


def _take_if_labels(found: _Labelling, file: TableFile, j: int, partners: Sequence[str], quiet: bool) -> None:
    """Add column `j` to what was `found`, if it labels the samples. Unless `quiet`, a guess is a doubt."""
    table = file.table
    name = key(table.names[j]) if table.names else None
    is_text = j in table.texts
    leading = len(found.reasons) == j
    named = _is_called(name, SAMPLE)
    called_index = _is_called(name, INDEX)
    guessed = _is_called(name, PERHAPS_SAMPLE) or (leading and called_index)
    cells = _labels(table, j) if named or guessed or is_text else ()
    if not cells:
        return
    partnered = _are_partners(cells, partners)
    # A unit marks a quantity, also in cells that are text because their units differ.
    if is_text:
        if not named and (not (leading or partnered) or all(map(unit, cells))):
            return
    elif _has_unit(table.names[j]):
        return
    if not named and not partnered and not _is_index(table, j):
        # `ID` may be an inner diameter, and `DP` a pressure drop.
        is_parameter = not is_text and (bool(partners) or not called_index)
        if not quiet:
            found.doubts.append(_doubt_of_column(file, j, is_parameter))
        if is_parameter:
            return
    found.reasons[j] = "labels of the samples"
    # pandas' index tells nothing unless the rows were shuffled.
    telling = named or is_text or name == "id" or not called_index or (np.diff(table.values[:, j]) < 0).any()
    if telling and (partnered or not found.confirmed):
        found.labels = cells
        found.certain = named and name not in ("name", "label")
        found.confirmed = partnered


def _is_called(name: str | None, pattern: re.Pattern[str]) -> bool:
    return name is not None and bool(pattern.fullmatch(name))


def _doubt_of_column(file: TableFile, j: int, is_parameter: bool) -> str:
    column = f"Column {_title(file.table, j)} of {file.path}"
    if is_parameter:
        return f"{column} is taken for a parameter. If it numbers the runs, call it `run`."
    return f"{column} is taken for labels. If it is a parameter, give it numbers and a unit."


def _starts_with_counter(table: Table, columns: list[int], mesh: Mesh | None) -> bool:
    """Whether a table without a header fits the mesh only once a first column that counts its rows is left out."""
    fits_without = len(columns) - 1 in _sizes(mesh) and len(columns) not in _sizes(mesh)
    return not table.names and fits_without and columns[0] == 0 and _counts(table.values[:, 0])


def _nodal_columns(table: Table, mesh: Mesh | None, one_sample: bool, is_field: bool) -> _NodalColumns | None:
    """What the columns hold, or `None` if nothing shows that the table has a row for each node and some values."""
    ids, on_cells = _id_column(table, mesh, one_sample or is_field)
    axes = _axes(table, mesh, ids)
    if not axes and ids is None and not (one_sample and table.names):
        return None
    steps = _step_column(table, axes if axes or ids is None else [ids])
    parts = None if ids is None else _first(table, _PART)
    taken = {ids, steps, parts, *axes, *_bookkeeping(table)}
    rest = [j for j in range(table.values.shape[1]) if j not in taken and not is_remark(table, j)]
    if not rest:
        return None
    numeric = [j for j in rest if j not in table.texts]
    return _NodalColumns(ids, on_cells, axes, steps, parts, numeric or rest)


def _bookkeeping(table: Table) -> list[int]:
    """The columns that count rows, nodes, elements or integration points."""
    keys = [key(name) for name in table.names]
    indices = [j for j, name in enumerate(keys[:2]) if INDEX.fullmatch(name) and _labels(table, j)]
    return indices + [j for j, name in enumerate(keys) if NODE.fullmatch(name) or _BOOKKEEPING.fullmatch(name)]


def _step_column(table: Table, places: list[int]) -> int | None:
    """The column of runs or of times, if the `places` repeat for each of its values. `T` is a temperature."""
    j = _first(table, SAMPLE)
    if j is None:
        j = _first(table, _STEP, but="T")
    return j if j is not None and _repeats(table, places, j) else None


def _nodal_values(file: TableFile, columns: _NodalColumns, one_sample: bool) -> Stored:
    """The chosen field as `(samples, rows, components)`, with the samples that stand side by side."""
    table = file.table
    labels: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()
    components: tuple[str, ...] = ()
    if table.names:
        names = _names(file, columns.values)
        name, samples = choose_columns(names, file.wanted, file.path, one_sample or columns.steps is not None)
        components = component_names([names[i] for i in samples[0]])
        if any("@" in each for each in names):
            settings = tuple(setting(names[sample[0]]) for sample in samples)
        elif len(samples) > 1:
            labels = tuple(names[sample[0]] for sample in samples)
    else:
        _check_header(file)
        name = file.name
        every = list(range(len(columns.values)))
        samples = [every] if one_sample else [[i] for i in every]
    if len({len(sample) for sample in samples}) > 1:
        raise ValueError(f"the samples of {name!r} differ in their components. Name one of them.")
    used = [columns.values[i] for sample in samples for i in sample]
    values = _numbers(file, used).reshape(len(table.values), len(samples), -1).swapaxes(0, 1)
    left_out = _left_out(table, [*used, *columns.places], {})
    return Stored(
        values, name, True, labels=labels, settings=settings, components=components, left_out=left_out, from_table=True
    )


def _at_points(whole: Stored, rows: np.ndarray, points: np.ndarray, numbers: np.ndarray | None) -> Stored:
    """Some rows with their coordinates, and with their numbers if none of those repeats."""
    ids = None
    if numbers is not None and len(np.unique(numbers[rows])) == len(rows):
        ids = numbers[rows]
    return replace(whole, values=whole.values[:, rows], points=points, ids=ids)


def _at_numbers(
    whole: Stored, rows: np.ndarray, numbers: np.ndarray | None, on_cells: bool | None, regions: np.ndarray | None
) -> Stored:
    """Some rows that have no coordinates, sorted by their numbers if they have any. `regions` has one for each row."""
    values = whole.values[:, rows]
    ids = None
    if numbers is not None:
        ids = np.unique(numbers[rows])
        values, jumps = _once_each(numbers[rows], values, None if regions is None else regions[rows])
        if jumps:
            doubt = f"{whole.name!r} has different values at nodes that regions share. Their mean is used."
            whole = replace(whole, doubts=(doubt,))
    return replace(whole, values=values[:, :, 0] if values.shape[2] == 1 else values, ids=ids, on_cells=on_cells)


def _title(table: Table, j: int) -> str:
    return repr(table.names[j]) if table.names and table.names[j] else str(j + 1)


def _left_out(table: Table, used: list[int], reasons: dict[int, str]) -> tuple[str, ...]:
    others = sorted(set(range(table.values.shape[1])) - set(used))
    return tuple(f"{_title(table, j)} ({reasons.get(j, 'not chosen')})" for j in others)


def _has_unit(name: str) -> bool:
    """Whether a unit follows the name. `[-]`, `(#)` and `(no.)` are none."""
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
    keys = [key(name) for name in table.names]
    named = [j for j, name in enumerate(keys) if NODE.fullmatch(name)]
    if named:
        of_nodes = [j for j in named if not keys[j].startswith(("e", "cell"))]
        j = (of_nodes or named)[0]
        return j, None if keys[j].startswith(("dof", "point")) else not of_nodes
    on_cells = True if keys[0].startswith(("elem", "cell")) else None
    if is_field and _may_number_nodes(table):
        return _counter(table, mesh), on_cells
    return None, on_cells


def _may_number_nodes(table: Table) -> bool:
    """Whether the first column may hold the mesh's numbers under another name. It is then known by them."""
    name = key(table.names[0])
    column = table.values[:, 0]
    if column[0] == 0 and _counts(column):  # pandas' index
        return False
    if INDEX.fullmatch(name) or name == "label":
        return True
    means_otherwise = any(pattern.fullmatch(name) for pattern in (SAMPLE, PERHAPS_SAMPLE, AXIS, _STEP))
    return not (means_otherwise or _counts(column) or _has_unit(table.names[0]))


def _whole(table: Table, j: int, optional: bool) -> np.ndarray | None:
    """A column of node or element numbers, which may be written as `N12`."""
    column = table.values[:, j]
    if j in table.texts:
        matches = [re.fullmatch(r"\D*(\d+)", cell) for cell in table.texts[j]]
        column = np.array([float(match[1]) if match else np.nan for match in matches])
    valid = (column == column.round()) & (np.abs(column) < PART)
    if valid.all():
        return column.astype(np.int64)
    if optional:
        return None
    cell = _cells(table, j)[valid.argmin()]
    raise ValueError(f"{cell!r} in column {_title(table, j)} is no whole number. Mend it.")


def is_remark(table: Table, j: int) -> bool:
    named = bool(table.names) and bool(_REMARK.fullmatch(key(table.names[j])))
    return named and (j in table.texts or bool(np.isnan(table.values[:, j]).all()))


def _first(table: Table, pattern: re.Pattern[str], but: str = "") -> int | None:
    """The first column whose name fits the pattern, and is not exactly `but`."""
    names = table.names
    return next((j for j, name in enumerate(names) if pattern.fullmatch(key(name)) and name != but), None)


def _axes(table: Table, mesh: Mesh | None, ids: int | None) -> list[int]:
    """The columns of coordinates: by their names, or else because they come first and fit the mesh."""
    if named := _named_axes(table):
        return named
    if table.names and ids is not None:  # the numbers place the rows, and a displaced position may be the field
        return []
    values = table.values
    if mesh is None or len(values) < min(len(mesh.points), mesh.source_cell_count):
        return []
    for first in (0,) if ids is None else (0, 1):
        end = first + mesh.points.shape[1]
        try:
            locate(mesh, values[:, first:end])
        except ValueError:
            continue
        if end >= values.shape[1]:  # no column is left for the values
            return []
        # A plane mesh may come with a third coordinate of zero.
        padding = [j for j in range(end, min(first + 3, values.shape[1] - 1)) if not values[:, j].any()]
        return [*range(first, end), *padding]
    return []


def _named_axes(table: Table) -> list[int]:
    """The columns that are called x, y, z, or r, z, or by numbers from 0 or 1, in that order."""
    families: dict[str, dict[str, int]] = {}  # by what their names have beside the axis
    for j, name in enumerate(table.names):
        if (match := AXIS.fullmatch(key(name))) and j not in table.texts:
            axis = 1 if match[1] else 2
            families.setdefault(match.string[: match.start(axis)], {}).setdefault(match[axis], j)
    # A cut plane's own coordinates may stand beside those of the model.
    found = max(families.values(), key=len, default={})
    if "x" in found or "z" not in found:
        found.pop("r", None)
    if not found or min(found) not in "rx01":
        return []
    return [found[axis] for axis in sorted(found)]


def _counter(table: Table, mesh: Mesh | None) -> int | None:
    """A first column that numbers the mesh's points or cells."""
    rows, columns = table.values.shape
    first = table.values[:, 0]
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


def _once_each(ids: np.ndarray, values: np.ndarray, regions: np.ndarray | None) -> tuple[np.ndarray, bool]:
    """The values for each number, sorted, and whether some numbers had different ones.

    A node on the border of two regions is listed in both, and gets the mean. Several steps list every node again.
    """
    _, first, group, counts = np.unique(ids, return_index=True, return_inverse=True, return_counts=True)
    gaps = values - values[:, first[group]]
    differs = (np.abs(gaps) > 0).any(axis=(0, 2))
    if not differs.any():
        return values[:, first], False
    if regions is None or len(set(regions)) == 1:
        on_borders = int(np.count_nonzero(counts > 1)) <= _MOST_SHARED * len(counts)
    else:
        on_borders = len(set(zip(ids, regions, strict=True))) == len(ids)
    if not on_borders:
        raise ValueError(
            f"number {ids[differs][0] % PART} is not listed just once, and its values differ. Export one step, "
            "averaged at the nodes or taken at the elements' centres."
        )
    means = values[:, first]
    np.add.at(means.swapaxes(0, 1), group, (gaps / counts[group, None]).swapaxes(0, 1))
    return means, True


def _cells(table: Table, j: int) -> list[str]:
    return table.texts.get(j) or [f"{value:.15g}" for value in table.values[:, j]]


def _labels(table: Table, j: int) -> tuple[str, ...]:
    """A column's cells, if they are words or whole numbers and all differ."""
    values = table.values[:, j]
    cells = _cells(table, j)
    whole = j in table.texts or (values == np.round(values)).all()
    return tuple(cells) if whole and len(set(cells)) == len(cells) else ()


def _check_header(file: TableFile) -> None:
    if not file.table.names and file.wanted is not None:
        raise ValueError(f"it has no header, so no column is called {file.wanted!r}. Leave the name out.")


def _names(file: TableFile, columns: list[int]) -> list[str]:
    _check_header(file)
    return [file.table.names[j] for j in columns]


def _numbers(file: TableFile, columns: list[int]) -> np.ndarray:
    if (j := next((j for j in columns if j in file.table.texts), None)) is not None:
        if j in file.table.faults:
            raise ValueError(file.table.faults[j])
        raise ValueError(
            f"column {_title(file.table, j)} holds text, such as {max(file.table.texts[j][:50], key=len)[:40]!r}. "
            "Only a named column in one table of all runs' inputs can be a category. Code it as numbers, or name the "
            f"columns to use, as in {file.path}:A,B."
        )
    values = np.take(file.table.values, columns, axis=1)
    if file.table.imaginary is not None and (imaginary := file.table.imaginary[:, columns]).any():
        return values + 1j * imaginary
    return values


def _sizes(mesh: Mesh | None) -> tuple[int, ...]:
    """The numbers of values that a scalar field on the mesh may have."""
    return (len(mesh.points), mesh.source_size, mesh.source_cell_count) if mesh else ()


def _counts(column: np.ndarray) -> bool:
    """Whether it goes up in steps of one, from 0 or from 1."""
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())
