"""New inputs for a trained model, and its outputs, both laid out as its training data was."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem.dataset import Dataset, InputPart, unnamed_parameters
from fem.formats.names import listed, without_unit
from fem.formats.stored import Stored
from fem.formats.table import TableFile
from fem.snapshots import noise, pairing, sites, sources, tables
from fem.snapshots.fields import Field, Reader
from fem.snapshots.layout import Layout, known_sites, place
from fem.snapshots.samples import as_samples, is_linear
from fem.space import FESpace


@dataclass(frozen=True, eq=False)
class NewInputs:
    """Rows for the model. `single` says that the user's one sample had no axis of its own."""

    rows: np.ndarray
    single: bool
    fields: list[Field]


def read_inputs(
    known: Dataset, given: Sequence[Any], samples_in: str | None = None, dof_coordinates: Any = None
) -> NewInputs:
    """The inputs in the files `given`, in the order and layout of those of `known`."""
    parts, mesh = known.input_parts, known.output_space.mesh
    loaded = [sources.load(each, "inputs", getattr(parts[0].space, "mesh", mesh)) for each in given]
    first, role = loaded[0]
    if (
        len(loaded) == 1
        and isinstance(first, Stored)
        and first.from_dataset
        and first.values.shape[1:] == known.inputs.shape[1:]
    ):
        return NewInputs(as_samples(first.values, None, role), False, [])
    if len(loaded) != len(parts):
        raise ValueError(
            f"The model takes {len(parts)} inputs, {listed([part.name for part in parts])}, and {len(loaded)} were "
            "given. Give one file for each, in that order."
        )
    if sorted(names := [source.name for source, _ in loaded]) == sorted(part.name for part in parts):
        loaded = [loaded[names.index(part.name)] for part in parts]
    meshes = [part.space.mesh for part in parts if isinstance(part.space, FESpace)] or [mesh]
    dofs: dict[Any, list[sites.Sites]] = dict(
        zip(meshes, sites.dof_sites(sources.load_dofs(dof_coordinates), meshes), strict=True)
    )
    readings, single, start = [], True, 0
    for (source, role), part, layout in zip(loaded, parts, known.input_layouts, strict=True):
        width = part.columns.stop - part.columns.start
        lone = False
        if isinstance(source, Stored) and (lone := _is_one_sample(source, width, part.space, layout)):
            source = replace(source, values=source.values[None], samples_first=True)
        single &= lone
        if part.space is None:
            names, start = list(known.parameter_names[start : start + width]), start + width
            names = [] if names == unnamed_parameters(part.name, width) else names
            readings.append(_parameters(source, role, width, names, Reader(mesh, samples_in=samples_in)))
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


def output_layout(known: Dataset, shape: Sequence[int] | None) -> Layout | None:
    """How the training outputs lay. Results of the first release record only the `shape` of a sample."""
    space = known.output_space
    if known.output_layout is not None or not shape or not is_linear(space):
        return known.output_layout
    choices = [each for each in known_sites(space.mesh) if each.degree == space.degree]
    placed = place(space.mesh, tuple(shape), choices, "outputs", any_multiple=True)
    return placed[1] if placed and placed[0].dim == space.dim else None


def _is_new_noise(space: FESpace, rows: np.ndarray, trained: np.ndarray) -> bool:
    before, now = noise.roughness(space, trained), noise.roughness(space, rows)
    return before is not None and now is not None and now > 1.5 * before and noise.is_noise(space, rows)


def _is_one_sample(stored: Stored, width: int, space: FESpace | None, layout: Layout | None) -> bool:
    array = stored.values
    if stored.samples_first or array.ndim == 0:
        return not stored.samples_first
    if space is None:
        return array.shape == (width,) and width > 1
    sizes = {width, space.mesh.source_size * space.components, np.prod(layout.shape) if layout else width}
    return len(array) > 1 and array.size in sizes


def _parameters(
    source: Stored | TableFile, role: str, width: int, names: list[str], reader: Reader
) -> list[Field | ValueError]:
    listable = names and not any("," in name for name in names)
    if listable and isinstance(source, TableFile) and source.wanted is None and set(names) <= set(source.table.names):
        source = replace(source, wanted=",".join(names))  # the other columns may then hold anything
    found: list[Field | ValueError] = []
    for field in reader.readings(source, role, True):
        if isinstance(field, ValueError):
            found.append(field)
        elif names and (columns := field.stored.columns) and not all(name.isdigit() for name in columns):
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
    return found


def _by_name(field: Field, names: list[str]) -> Field | ValueError:
    columns, order = field.stored.columns, []
    for name in names:
        # A missing unit or another case is the same column; another unit is not.
        loose = [i for i, c in enumerate(columns) if name.casefold() in (c.casefold(), without_unit(c).casefold())]
        loose += [i for i, c in enumerate(columns) if c.casefold() == without_unit(name).casefold() != name.casefold()]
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
