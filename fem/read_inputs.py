"""Reading new inputs for a trained model from files that are laid out as its training data was."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fem.categories import Category
from fem.dataset import Dataset, InputPart, parts_on, unnamed_parameters
from fem.formats import varying_meshes
from fem.formats.names import listed, without_unit
from fem.formats.stored import Stored
from fem.formats.table import TableFile
from fem.formats.text import spellings
from fem.mesh import Mesh
from fem.output import Output
from fem.shapes import stacked
from fem.snapshots import noise, own_meshes, pairing, runs, sites, sources, tables, text_columns
from fem.snapshots.checking import as_samples, is_linear
from fem.snapshots.doubts import Code
from fem.snapshots.fields import Field
from fem.snapshots.layout import Layout, known_sites, place
from fem.snapshots.pairing import Readings
from fem.snapshots.reader import Reader, WrongSize, as_numbers
from fem.snapshots.sources import Dofs, Source
from fem.space import FESpace

_ROUGHER = 1.5  # times the roughness of the training inputs, which may look like noise themselves


@dataclass(frozen=True, eq=False)
class NewInputs:
    """The inputs of some samples, as a model takes them.

    Attributes:
        rows: a row for each sample. Rows that differ in length are held in an array of objects.
        meshes: an array with the mesh of each row, or `None` if no meshes were given.
        labels: what the files call the samples, or else their numbers from 0.
        single: whether the user's one sample had no axis of its own.
        fields: what was read, with the doubts that `pipeline.warn` tells.
    """

    rows: np.ndarray
    meshes: np.ndarray | None
    labels: Sequence[str]
    single: bool
    fields: list[Field]


@dataclass(frozen=True, eq=False)
class _Expected:
    """One of the model's inputs, with its layout in the training files and the names of its parameters, if any.

    The columns of its `categories` count from its own first.
    """

    part: InputPart
    layout: Layout | None
    names: list[str]
    categories: list[Category]

    @property
    def width(self) -> int:
        return self.part.columns.stop - self.part.columns.start


def read_inputs(
    known: Dataset,
    given: Sequence[Any],
    samples_in: str | None = None,
    dof_coordinates: Any = None,
    meshes: Field | None = None,
) -> NewInputs:
    """Read the inputs in the files `given`, in the order and the layout of those of `known`.

    With `meshes`, as `own_meshes.given_meshes` returns them, there is a sample for each mesh and its fields lie on that
    mesh. One row of numbers then serves all samples.
    """
    parts = known.input_parts
    if not parts or not given:
        _check_count(parts, len(given))
    loaded = _load(known, given, meshes)
    if meshes is None and len(loaded) == 1 and _is_saved_dataset(loaded[0], known):
        return _of_saved_dataset(loaded[0])
    loaded = _in_order(loaded, parts)
    expected = _expected(known)
    dofs = sources.load_dofs(dof_coordinates)

    loaded = [_as_runs(source, part) for source, part in zip(loaded, parts, strict=True)]
    lone = [_is_one_sample(source, each) for (source, _), each in zip(loaded, expected, strict=True)]
    loaded = [_with_sample_axis(each) if is_lone else each for each, is_lone in zip(loaded, lone, strict=True)]
    dof_sites = _dof_sites(known, dofs) if meshes is None else {}
    readings = [
        _readings(source, each, samples_in, dof_sites, meshes) for source, each in zip(loaded, expected, strict=True)
    ]
    fields = _paired(readings, meshes)

    for field, part in zip(fields, parts, strict=True):
        if part.space is None:
            continue
        if meshes is None and not part.loads:
            _doubt_new_noise(field, known.inputs[:, part.columns])
        elif meshes is not None:
            read = partial(_field_on_mesh, part, dofs)
            own_meshes.joined(field, own_meshes.read_each(field, meshes.meshes, read))

    described = fields if meshes is None else [meshes, *fields]
    count = len(described[0].rows) if described else 1
    return NewInputs(
        rows=_side_by_side(fields, count),
        meshes=None if meshes is None else meshes.meshes,
        labels=_labels(described, count),
        single=meshes is None and all(lone),
        fields=described,
    )


def laid_out(known: Dataset, shape: Sequence[int] | None) -> Sequence[Output]:
    """The outputs, as they lay for training. Results of the first release record only the `shape` of a sample."""
    space = known.output_space
    if known.output_layout is not None or not shape or not is_linear(space):
        return known.output_parts
    choices = [each for each in known_sites(space.mesh) if each.degree == space.degree]
    placed = place(space.mesh, tuple(shape), choices, "outputs", any_multiple=True)
    layout = placed[1] if placed and placed[0].dim == space.dim else None
    return [replace(known.output_parts[0], layout=layout)]


def _check_count(parts: Sequence[InputPart], count: int) -> None:
    if count and not parts:
        raise ValueError("The shape is this model's only input. Give the mesh alone.")
    if count != len(parts):
        raise ValueError(
            f"The model takes {len(parts)} inputs, {listed([part.name for part in parts])}, and {count} were "
            "given. Give one file for each, in that order."
        )


def _meshes_of(parts: Sequence[InputPart | Output]) -> list[Mesh]:
    return [part.space.mesh for part in parts if isinstance(part.space, FESpace)]


def _load(known: Dataset, given: Sequence[Any], meshes: Field | None) -> list[Source]:
    """What the files hold. A mesh helps to understand tables that have a row for each node."""
    if meshes is None:
        candidates = _meshes_of([*known.input_parts[:1], *known.output_parts, *known.input_parts])
    else:
        candidates = list(meshes.meshes)
    mesh = candidates[0] if candidates else None
    return [sources.load(each, "inputs", mesh, pieces=meshes is not None) for each in given]


def _is_saved_dataset(source: Source, known: Dataset) -> bool:
    """Whether it is the `inputs` of a saved dataset, which holds all the model's inputs side by side."""
    stored = source[0]
    return isinstance(stored, Stored) and stored.from_dataset and stored.values.shape[1:] == known.inputs.shape[1:]


def _of_saved_dataset(source: Source) -> NewInputs:
    stored, role = source
    assert isinstance(stored, Stored)
    rows = as_samples(stored.values, None, role)
    return NewInputs(rows, meshes=None, labels=_labels([], len(rows)), single=False, fields=[])


def _in_order(loaded: list[Source], parts: Sequence[InputPart]) -> list[Source]:
    """The sources in the order of the model's inputs if they have the same names, and else as they were given."""
    _check_count(parts, len(loaded))
    names = [source.name for source, _ in loaded]
    if sorted(names) == sorted(part.name for part in parts):
        return [loaded[names.index(part.name)] for part in parts]
    return loaded


def _expected(known: Dataset) -> list[_Expected]:
    expected = []
    start = 0
    for part, layout in zip(known.input_parts, known.input_layouts, strict=True):
        count = 0 if part.space else part.columns.stop - part.columns.start
        names = list(known.parameter_names[start : start + count])
        if names == unnamed_parameters(part.name, count):
            names = []
        expected.append(_Expected(part, layout, names, _categories_of(part, known.categories)))
        start += count
    return expected


def _categories_of(part: InputPart, categories: Sequence[Category]) -> list[Category]:
    own = []
    for category in categories:
        columns = tuple(column - part.columns.start for column in category.columns)
        if min(columns) >= 0 and max(columns) < part.width:
            own.append(replace(category, columns=columns))
    return own


def _as_runs(source: Source, part: InputPart) -> Source:
    """A field that changes at every step, with a sample for each run. Other inputs stay as they are."""
    stored, role = source
    if part.space is None or not part.loads or not isinstance(stored, Stored) or stored.lengths:
        return source
    if stored.runs:
        return runs.of_series(stored, 0), role
    is_one_run = len(stored.values) == part.steps and stored.values.shape[1:2] != (part.steps,)
    return (runs.of_series(replace(stored, runs=(("0", part.steps),)), 0), role) if is_one_run else source


def _is_one_sample(source: Stored | TableFile, expected: _Expected) -> bool:
    """Whether the array is one sample that has no axis for the samples."""
    if not isinstance(source, Stored) or source.samples_first:
        return False
    array, part, width = source.values, expected.part, expected.width
    if array.ndim == 0:
        return True
    if part.space is None:
        is_one_history = part.loads > 0 and array.shape == (width // part.loads, part.loads)
        return is_one_history or (width > 1 and array.shape == (width,))
    sizes = {width, part.space.mesh.source_size * part.space.components}
    if expected.layout:
        sizes.add(math.prod(expected.layout.shape))
    return len(array) > 1 and array.size in sizes


def _with_sample_axis(source: Source) -> Source:
    stored, role = source
    assert isinstance(stored, Stored)
    return replace(stored, values=stored.values[None], samples_first=True), role


def _dof_sites(known: Dataset, dofs: Dofs) -> dict[Mesh, list[sites.Sites]]:
    """For each mesh of the inputs, the sites of those dof coordinates that lie on it."""
    meshes = _meshes_of(known.input_parts) or _meshes_of(known.output_parts)[:1]
    if not meshes:
        return {}
    return dict(zip(meshes, sites.dof_sites(dofs, meshes), strict=True))


def _readings(
    source: Source,
    expected: _Expected,
    samples_in: str | None,
    dof_sites: dict[Mesh, list[sites.Sites]],
    meshes: Field | None,
) -> Readings:
    """The ways to read one input. A field on several `meshes` gets a stand-in, until its samples are paired."""
    part = expected.part
    if part.space is None:
        partners = () if meshes is None else meshes.stored.labels
        read = _history if part.loads else _parameters
        return read(own_meshes.on_one_mesh(source), expected, samples_in, partners)
    if meshes is None:
        given = dof_sites[part.space.mesh] if isinstance(part.space, FESpace) else []
        return _field_of(part, source, expected.layout, samples_in, given)
    stored, role = source
    if not isinstance(stored, Stored):
        raise ValueError(f"The {role} are one table, but a field needs a file for each mesh. Give their pattern.")
    return [own_meshes.unread(replace(stored, pieces=varying_meshes.pieces_of(stored)), role, meshes.meshes[0])]


def _paired(readings: Sequence[Readings], meshes: Field | None) -> list[Field]:
    """One reading of each input, with their samples in one order: that of the `meshes`, if there are any."""
    if not readings:
        return []
    if meshes is None:
        fields = pairing.consistent(readings)[0]
        to_pair = fields
    else:
        fields = [_one_for_each_mesh(ways, meshes) for ways in readings]
        to_pair = [*(field for field in fields if len(field.rows) > 1), meshes]
    for field in fields:
        field.check_finite()
    pairing.pair_up(to_pair)
    return fields


def _one_for_each_mesh(ways: Readings, meshes: Field) -> Field:
    """The reading that has a sample for each mesh, or one row of numbers for all."""
    likeliest = ways[0]
    if isinstance(likeliest, Field) and likeliest.space is None and len(likeliest.rows) == 1:
        return likeliest
    return pairing.consistent([ways, [meshes]])[0][0]


def _side_by_side(fields: Sequence[Field], count: int) -> np.ndarray:
    """A row for each of `count` samples, with the values of all fields. A field of one row is repeated."""
    if not fields:
        return np.zeros((count, 0))
    blocks = [np.broadcast_to(field.rows, (count, *field.rows.shape[1:])) for field in fields]
    if all(block.dtype != object for block in blocks):
        return np.hstack(blocks)
    return stacked([np.concatenate(row) for row in zip(*blocks, strict=True)])


def _labels(fields: Sequence[Field], count: int) -> Sequence[str]:
    for field in fields:
        if field.stored.labels:
            return field.stored.labels
    return [str(number) for number in range(count)]


def _doubt_new_noise(field: Field, trained: np.ndarray) -> None:
    """Note a doubt if the field looks like noise, and the inputs that the model was `trained` on did not."""
    if field.space is None or field.layout is None:
        return
    before = noise.roughness(field.space, trained)
    now = noise.roughness(field.space, field.rows)
    if before is not None and now is not None and now > _ROUGHER * before and noise.is_noise(field.space, field.rows):
        field.doubt(
            f"The {field.role} look like noise on the mesh, unlike the training inputs. "
            "Check that their dof order is the same."
        )


def _history(source: Source, expected: _Expected, samples_in: str | None, partners: Sequence[str]) -> Readings:
    """The readings as a load history, which has some loads for each step of a run."""
    stored, role = source
    loads = expected.part.loads
    steps = expected.part.steps
    ways = as_numbers(stored, role, samples_in, partners)
    fitting = [way for way in ways if way.stored.values.shape[1:] in ((steps, loads), (steps * loads,))]
    if fitting:
        return fitting
    if ways and ways[0].rows.shape == (steps, loads):  # a table of one run, with a row a step
        table = ways[0]
        run = replace(table.stored, values=table.rows[None], labels=(), columns=())
        return [replace(table, rows=table.rows.reshape(1, -1), stored=run)]
    wanted = f"(runs, {steps}, {loads})" if loads > 1 else f"(runs, {steps})"
    received = ways[0].stored.values.shape if ways else "a field"
    return [
        ValueError(
            f"The {role} must be a load history of shape {wanted}, at the times of training; received {received}. "
            "Give a value for each step."
        )
    ]


def _parameters(source: Source, expected: _Expected, samples_in: str | None, partners: Sequence[str]) -> Readings:
    """The readings as plain parameters. Columns are found by their names where both sides have names."""
    stored, role = source
    names, width = expected.names, expected.width
    if isinstance(stored, TableFile) and names:
        stored = text_columns.with_known_levels(stored, expected.categories, names)
    if isinstance(stored, TableFile) and stored.wanted is None and _can_ask_for(names, stored):
        stored = replace(stored, wanted=",".join(names))  # the other columns may then hold anything
    found: list[Field | ValueError] = []
    for field in as_numbers(stored, role, samples_in, partners):
        has_header = not all(column.isdigit() for column in field.stored.columns)
        if names and has_header:
            found.append(_by_name(field, names))
            if isinstance(found[-1], ValueError) and not field.transposed and not field.stored.labels:
                break
        elif field.rows.shape[1] == width and not (field.transposed and field.stored.labels):
            found.append(field)
        else:
            takes = f"{width} parameters, {listed(names)}" if names else f"{width} parameters"
            found.append(
                ValueError(
                    f"The {role} have shape {field.stored.values.shape}, but the model takes {takes}. "
                    f"Give an array of shape (samples, {width})."
                )
            )
    return found or [
        ValueError(f"The {role} are a field, but the model takes {width} parameters. Give a table of them.")
    ]


def _can_ask_for(names: Sequence[str], file: TableFile) -> bool:
    """Whether the table has all these columns, and they can be listed with commas."""
    return bool(names) and all(name in file.table.names and "," not in name for name in names)


def _by_name(field: Field, names: list[str]) -> Field | ValueError:
    """The field with just the columns of these names, in their order."""
    columns = field.stored.columns
    order: list[int] = []
    for name in names:
        matches = _columns_called(name, columns)
        if len(matches) != 1 or matches[0] in order:
            return ValueError(
                f"The {field.role} need one column named {name!r}: the model takes {listed(names)}, and they "
                f"have {listed(columns)}. Name the columns as for training."
            )
        order += matches
    return replace(field, rows=field.rows[:, order], stored=replace(field.stored, columns=tuple(names)))


def _columns_called(name: str, columns: Sequence[str]) -> list[int]:
    """The columns of exactly this name; or else those with a name like it; or else in another encoding."""
    exact = [j for j, column in enumerate(columns) if column == name]
    alike = [j for j, column in enumerate(columns) if _is_alike(column, name)]
    return exact or alike or [j for j, column in enumerate(columns) if column in spellings(name)]


def _is_alike(column: str, name: str) -> bool:
    """A missing unit or another case is the same column; another unit is not."""
    if name.casefold() in (column.casefold(), without_unit(column).casefold()):
        return True
    return column.casefold() == without_unit(name).casefold()


def _field_on_mesh(part: InputPart, dofs: Dofs, piece: Stored, role: str, mesh: Mesh) -> Field:
    """One sample of an input field, on its own mesh."""
    (own,) = parts_on([part], mesh)
    ways = _field_of(own, (piece, role), None, None, sites.dof_sites(dofs, [mesh])[0])
    return pairing.consistent([ways])[0][0]


def _field_of(
    part: InputPart, source: Source, layout: Layout | None, samples_in: str | None, given: list[sites.Sites]
) -> Readings:
    """The readings as this input field, which may change at every step."""
    stored, role = source
    space = part.space
    assert space is not None
    if not part.loads:
        return _field(source, space, layout, samples_in, given)
    has_steps = isinstance(stored, Stored) and stored.values.ndim > 2 and stored.values.shape[1] == part.steps
    if not (isinstance(stored, Stored) and has_steps):
        wanted = f"a series for each run, or an array of shape (runs, {part.steps}, {space.dim})"
        return [ValueError(f"The {role} must be a field at each of the {part.steps} times of training. Give {wanted}.")]
    return runs.step_by_step(stored, lambda step: _field((step, role), space, layout, "rows", given))


def _field(
    source: Source, space: FESpace, layout: Layout | None, samples_in: str | None, given: list[sites.Sites]
) -> Readings:
    """The readings as a field in `space`. `given` are the sites of the dof coordinates that came with it."""
    stored, role = source
    if not is_linear(space):
        array = tables.by_sample(stored) if isinstance(stored, TableFile) else stored
        return [Field(as_samples(array.values, space, role), None, None, array, role)]
    reader = _reader(space, layout, samples_in, given)
    found: list[Field | ValueError] = []
    for way in reader.readings(stored, role, False):
        if isinstance(way, ValueError):
            if not isinstance(way, WrongSize):  # the error below names the size of training instead
                found.append(way)
            continue
        if layout is not None and not given and _is_as_trained(way.stored, layout):
            way = reader.with_layout(way.stored, space, layout, role, way.transposed)
        if way.rows.shape[1] == space.dim:
            way.settle(Code.BETWEEN_VERTICES)  # this was said when training
            found.append(way)
    return found or [_wrong_shape(source, space, layout)]


def _reader(space: FESpace, layout: Layout | None, samples_in: str | None, given: list[sites.Sites]) -> Reader:
    """A reader that takes the `layout` of the training files wherever the new ones leave a choice."""
    if layout is None:
        return Reader(space.mesh, given, samples_in, expected=space)
    dofs = list(given)
    if len(layout.points) and not len(layout.ids):
        count = len(layout.entries)
        dofs.append(sites.Sites(count, space.degree, layout.sites, layout.nodes, layout.between, layout.points))
    components = None
    if len(layout.shape) == 1 and layout.entries.shape[1] > 1:
        components = "interleaved" if layout.entries[0, 1] == 1 else "blocked"
    trained_in = "columns" if layout.transposed else "rows"
    return Reader(space.mesh, dofs, samples_in or trained_in, components, expected=space)


def _is_as_trained(stored: Stored, layout: Layout) -> bool:
    """Whether bare values have the shape of the training inputs, and so their order too."""
    bare = stored.points is None and stored.ids is None and not stored.from_dataset and not stored.columns
    return bare and stored.values.shape[1:] == layout.shape


def _wrong_shape(source: Source, space: FESpace, layout: Layout | None) -> ValueError:
    stored, role = source
    received = stored.table.values.shape if isinstance(stored, TableFile) else stored.values.shape
    wanted = f"(samples, {space.dim})"
    if layout and layout.shape != (space.dim,):
        wanted = f"(samples, {', '.join(map(str, layout.shape))}) or {wanted}"
    return ValueError(f"The {role} must have shape {wanted}, as for training; received {received}. Check the mesh.")
