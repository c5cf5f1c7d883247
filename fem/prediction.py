"""New inputs for a trained model, and its outputs, both laid out as its training data was."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fem.dataset import Dataset, InputPart, parts_on, unnamed_parameters
from fem.formats import varying_meshes
from fem.formats.names import listed, without_unit
from fem.formats.stored import Stored
from fem.formats.table import TableFile
from fem.formats.text import spellings
from fem.mesh import Mesh
from fem.output import Output
from fem.snapshots import noise, pairing, shapes, sites, sources, tables
from fem.snapshots.fields import Field, Reader, as_numbers
from fem.snapshots.layout import Layout, known_sites, place
from fem.snapshots.samples import as_samples, is_linear
from fem.space import FESpace


@dataclass(frozen=True, eq=False)
class NewInputs:
    """Rows for the model. `single` says that the user's one sample had no axis of its own."""

    rows: np.ndarray
    single: bool
    fields: list[Field]

    @property
    def labels(self) -> Sequence[str]:
        """What the files call the samples, or else their numbers from 0."""
        return next(filter(None, (f.stored.labels for f in self.fields)), list(map(str, range(len(self.rows)))))


def read_inputs(
    known: Dataset, given: Sequence[Any], samples_in: str | None = None, dof_coordinates: Any = None
) -> NewInputs:
    """The inputs in the files `given`, in the order and layout of those of `known`."""
    parts = known.input_parts
    if not parts or not given:
        _check_count(parts, len(given))
        return NewInputs(np.zeros((1, 0)), True, [])
    spaces = [*(each.space for each in known.output_parts), *(each.space for each in parts)]
    mesh = next((space.mesh for space in spaces if isinstance(space, FESpace)), None)
    loaded = [sources.load(each, "inputs", getattr(parts[0].space, "mesh", mesh)) for each in given]
    first, role = loaded[0]
    if (
        len(loaded) == 1
        and isinstance(first, Stored)
        and first.from_dataset
        and first.values.shape[1:] == known.inputs.shape[1:]
    ):
        return NewInputs(as_samples(first.values, None, role), False, [])
    loaded = _in_order(loaded, parts)
    meshes = [part.space.mesh for part in parts if isinstance(part.space, FESpace)] or ([mesh] if mesh else [])
    found = sites.dof_sites(sources.load_dofs(dof_coordinates), meshes) if meshes else []
    dofs: dict[Any, list[sites.Sites]] = dict(zip(meshes, found, strict=True))
    readings, single = [], True
    for (source, role), part, layout, names in zip(loaded, parts, known.input_layouts, _names(known), strict=True):
        width = part.columns.stop - part.columns.start
        lone = False
        if isinstance(source, Stored) and (lone := _is_one_sample(source, width, part, layout)):
            source = replace(source, values=source.values[None], samples_first=True)
        single &= lone
        if part.space is None:
            if part.loads:
                readings.append(_history(source, role, width // part.loads, part.loads, samples_in))
            else:
                readings.append(_parameters(source, role, width, names, samples_in))
        else:
            own = dofs.get(getattr(part.space, "mesh", None), [])
            readings.append(_field(source, role, part, layout, samples_in, own))
    fields = pairing.consistent(readings)[0]
    for field, part in zip(fields, parts, strict=True):
        field.check_finite()
        if field.space and field.layout and _is_new_noise(field.space, field.rows, known.inputs[:, part.columns]):
            field.doubts.append(
                f"The {field.role} look like noise on the mesh, unlike the training inputs. "
                "Check that their dof order is the same."
            )
    pairing.pair_up(fields)
    return NewInputs(np.hstack([field.rows for field in fields]), single, fields)


def read_inputs_on(
    known: Dataset, given: Sequence[Any], shaped: Field, samples_in: str | None = None
) -> tuple[list[np.ndarray], list[Field]]:
    """A row of inputs for each mesh of `shaped`, and the fields that were read. One row of numbers serves all."""
    parts, meshes = known.input_parts, shaped.meshes
    loaded = _in_order([sources.load(each, "inputs", meshes[0], True) for each in given], parts)
    fields: list[Field] = []
    for (source, role), part, names in zip(loaded, parts, _names(known), strict=True):
        width = part.columns.stop - part.columns.start
        if part.space is None:
            source, role = shapes.on_one_mesh((source, role))
            if isinstance(source, Stored) and _is_one_sample(source, width, part, None):
                source = replace(source, values=source.values[None], samples_first=True)
            ways = _parameters(source, role, width, names, samples_in, shaped.stored.labels)
            lone = [way for way in ways[:1] if isinstance(way, Field) and len(way.rows) == 1]
            fields += lone or pairing.consistent([ways, [shaped]])[0][:1]
            fields[-1].check_finite()
        elif isinstance(source, Stored):
            unread = shapes.unread(replace(source, pieces=varying_meshes.pieces_of(source)), role, meshes[0])
            fields += pairing.consistent([[unread], [shaped]])[0][:1]
        else:
            raise ValueError(f"The {role} are one table, but a field needs a file for each mesh. Give their pattern.")
    pairing.pair_up([*(field for field in fields if len(field.rows) > 1), shaped])

    def read(part: InputPart, piece: Stored, role: str, mesh: Mesh) -> Field:
        return pairing.consistent([_field(piece, role, parts_on([part], mesh)[0], None, None, [])])[0][0]

    for field, part in zip(fields, parts, strict=True):
        if part.space:
            shapes.joined(field, shapes.read_each(field, meshes, partial(read, part)))
    rows = [np.concatenate([[], *(field.rows[k % len(field.rows)] for field in fields)]) for k in range(len(meshes))]
    return rows, [*fields, shaped]


def _check_count(parts: Sequence[InputPart], count: int) -> None:
    if count and not parts:
        raise ValueError("The shape is this model's only input. Give the mesh alone.")
    if count != len(parts):
        raise ValueError(
            f"The model takes {len(parts)} inputs, {listed([part.name for part in parts])}, and {count} were "
            "given. Give one file for each, in that order."
        )


def _in_order(loaded: list[sources.Source], parts: Sequence[InputPart]) -> list[sources.Source]:
    """By their names, if those are the model's."""
    _check_count(parts, len(loaded))
    if sorted(names := [source.name for source, _ in loaded]) == sorted(part.name for part in parts):
        return [loaded[names.index(part.name)] for part in parts]
    return loaded


def _names(known: Dataset) -> Iterator[list[str]]:
    """For each input the names of its parameters, if they have any."""
    start = 0
    for part in known.input_parts:
        width = 0 if part.space else part.columns.stop - part.columns.start
        names, start = list(known.parameter_names[start : start + width]), start + width
        yield [] if names == unnamed_parameters(part.name, width) else names


def laid_out(known: Dataset, shape: Sequence[int] | None) -> Sequence[Output]:
    """The outputs, as they lay for training. Results of the first release record only the `shape` of a sample."""
    space = known.output_space
    if known.output_layout is not None or not shape or not is_linear(space):
        return known.output_parts
    choices = [each for each in known_sites(space.mesh) if each.degree == space.degree]
    placed = place(space.mesh, tuple(shape), choices, "outputs", any_multiple=True)
    return [replace(known.output_parts[0], layout=placed[1] if placed and placed[0].dim == space.dim else None)]


def _is_new_noise(space: FESpace, rows: np.ndarray, trained: np.ndarray) -> bool:
    before, now = noise.roughness(space, trained), noise.roughness(space, rows)
    return before is not None and now is not None and now > 1.5 * before and noise.is_noise(space, rows)


def _is_one_sample(stored: Stored, width: int, part: InputPart, layout: Layout | None) -> bool:
    array, space = stored.values, part.space
    if stored.samples_first or array.ndim == 0:
        return not stored.samples_first
    if space is None:
        return (array.shape == (width,) and width > 1) or (
            part.loads > 0 and array.shape == (width // part.loads, part.loads)
        )
    sizes = {width, space.mesh.source_size * space.components, np.prod(layout.shape) if layout else width}
    return len(array) > 1 and array.size in sizes


def _history(
    source: Stored | TableFile, role: str, steps: int, loads: int, samples_in: str | None
) -> list[Field | ValueError]:
    ways = as_numbers(source, role, samples_in, ())
    found: list[Field | ValueError] = [
        way for way in ways if way.stored.values.shape[1:] in ((steps, loads), (steps * loads,))
    ]
    if not found and ways and ways[0].rows.shape == (steps, loads):  # a table of one run, with a row a step
        stored = replace(ways[0].stored, values=ways[0].rows[None], labels=(), columns=())
        found = [replace(ways[0], rows=ways[0].rows.reshape(1, -1), stored=stored)]
    return found or [
        ValueError(
            f"The {role} must be a load history of shape (runs, {steps}{f', {loads}' * (loads > 1)}), at the times of "
            f"training; received {ways[0].stored.values.shape if ways else 'a field'}. Give a value for each step."
        )
    ]


def _parameters(
    source: Stored | TableFile,
    role: str,
    width: int,
    names: list[str],
    samples_in: str | None,
    partners: Sequence[str] = (),
) -> list[Field | ValueError]:
    listable = names and not any("," in name for name in names)
    if listable and isinstance(source, TableFile) and source.wanted is None and set(names) <= set(source.table.names):
        source = replace(source, wanted=",".join(names))  # the other columns may then hold anything
    found: list[Field | ValueError] = []
    for field in as_numbers(source, role, samples_in, partners):
        if names and (columns := field.stored.columns) and not all(name.isdigit() for name in columns):
            found.append(_by_name(field, names))
            if isinstance(found[-1], ValueError) and not field.transposed and not field.stored.labels:
                break
        elif field.space is None and field.rows.shape[1] == width and not (field.transposed and field.stored.labels):
            found.append(field)
        else:
            found.append(
                ValueError(
                    f"The {role} have shape {field.stored.values.shape}, but the model takes {width} parameters"
                    f"{f', {listed(names)}' * bool(names)}. Give an array of shape (samples, {width})."
                )
            )
    return found or [
        ValueError(f"The {role} are a field, but the model takes {width} parameters. Give a table of them.")
    ]


def _by_name(field: Field, names: list[str]) -> Field | ValueError:
    columns, order = field.stored.columns, []
    for name in names:
        # A missing unit or another case is the same column; another unit is not.
        loose = [i for i, c in enumerate(columns) if name.casefold() in (c.casefold(), without_unit(c).casefold())]
        loose += [i for i, c in enumerate(columns) if c.casefold() == without_unit(name).casefold() != name.casefold()]
        loose = loose or [i for i, column in enumerate(columns) if column in spellings(name)]
        matches = [i for i, column in enumerate(columns) if column == name] or loose
        if len(matches) != 1 or matches[0] in order:
            return ValueError(
                f"The {field.role} need one column named {name!r}: the model takes {listed(names)}, and they "
                f"have {listed(columns)}. Name the columns as for training."
            )
        order += matches
    return replace(field, rows=field.rows[:, order], stored=replace(field.stored, columns=tuple(names)))


def _field(
    source: Stored | TableFile,
    role: str,
    part: InputPart,
    layout: Layout | None,
    samples_in: str | None,
    given: list[sites.Sites],
) -> list[Field | ValueError]:
    space = part.space
    assert space is not None
    if not is_linear(space):
        stored = tables.by_sample(source) if isinstance(source, TableFile) else source
        return [Field(as_samples(stored.values, space, role), None, None, stored, role)]
    dofs, blocks = list(given), None
    if layout is not None:
        samples_in = samples_in or ("columns" if layout.transposed else "rows")
        if len(layout.points) and not len(layout.ids):
            where = layout.sites, layout.nodes, layout.between, layout.points
            dofs += [sites.Sites(len(layout.entries), space.degree, *where)]
        if len(layout.shape) == 1 and space.components > 1:
            blocks = "interleaved" if layout.entries[0, 1] == 1 else "blocked"
    reader = Reader(space.mesh, dofs, samples_in, blocks, space)
    found: list[Field | ValueError] = []
    for field in reader.readings(source, role, False):
        if isinstance(field, Field) and layout is not None and not given and _as_trained(field.stored, layout):
            field = reader.with_layout(field.stored, space, layout, role, field.transposed)
        if isinstance(field, Field) and field.rows.shape[1] == space.dim:
            field.doubts = [doubt for doubt in field.doubts if "between" not in doubt]  # said when training
            found.append(field)
        elif isinstance(field, ValueError) and "values a sample" not in str(field):
            found.append(field)
    shape = source.table.values.shape if isinstance(source, TableFile) else source.values.shape
    wanted = ", ".join(map(str, layout.shape if layout else [space.dim]))
    wanted += f") or (samples, {space.dim}" * (wanted != str(space.dim))
    return found or [
        ValueError(
            f"The {role} must have shape (samples, {wanted}), as for training; received {shape}. Check the mesh."
        )
    ]


def _as_trained(stored: Stored, layout: Layout) -> bool:
    """Whether bare values have the shape of the training inputs, and so their order too."""
    bare = stored.points is None and stored.ids is None and not stored.from_dataset and not stored.columns
    return bare and stored.values.shape[1:] == layout.shape
