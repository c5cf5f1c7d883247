"""The ways in which what a file holds can be read as samples on one mesh."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem.formats import frames
from fem.formats.components import of_complex
from fem.formats.names import listed
from fem.formats.stored import Stored, reading
from fem.formats.table import TableFile
from fem.mesh import Mesh, has_second_order
from fem.snapshots import noise, numbering, tables
from fem.snapshots.checking import some_samples
from fem.snapshots.doubts import Code
from fem.snapshots.fields import Field, are_parameter_names
from fem.snapshots.layout import Layout, is_few, known_sites, place
from fem.snapshots.sites import MOST_COMPONENTS, Sites, degrees, locate
from fem.space import FESpace

# The squared jumps of components in blocks, as a share of those of interleaved ones.
_SURELY_BLOCKED, _PERHAPS_BLOCKED = 0.2, 0.8
_LEAST_MOVE = 1e-3  # of the mesh's `h`: tables print their coordinates with few digits
_MOST_OTHER_COLUMNS = 9  # beside the values of a field, in a table that also holds parameters


class WrongSize(ValueError):
    """The samples of an array have a number of values that fits no space on the mesh."""


@dataclass(frozen=True)
class Reader:
    """Reads arrays on one mesh.

    Attributes:
        dofs: the sites of the dof coordinates that were given.
        samples_in: the user's choice of "rows" or "columns", if any.
        components: the user's choice of "interleaved" or "blocked", if any.
        expected: the space that a trained model takes.
        partners: the labels of the outputs.
    """

    mesh: Mesh
    dofs: Sequence[Sites] = ()
    samples_in: str | None = None
    components: str | None = None
    expected: FESpace | None = None
    partners: tuple[str, ...] = ()

    def readings(self, source: Stored | TableFile, role: str, parameters: bool | None) -> list[Field | ValueError]:
        """The readings, the likeliest first. An error stands for one that was likely but failed.

        `parameters` says whether the values are plain numbers, and is `None` if they may or may not be.
        """
        failures: list[ValueError] = []
        if isinstance(source, TableFile):
            try:
                if not parameters and (nodal := self._by_node(source, role, certain=parameters is False)):
                    return [nodal]
            except ValueError as error:
                if parameters is False:
                    return [error]
                failures.append(error)  # x and y may be parameters after all
            try:
                with reading(source.path):
                    source = tables.by_sample(source, None if parameters else self.mesh, self.partners)
            except ValueError as error:
                return [*failures, error]
        stored = replace(source, values=some_samples(source.values, role))
        if stored.points is None and stored.ids is None:
            return self._of_bare_array(stored, role, parameters, failures)
        try:
            return [self._oriented(stored, role)]
        except ValueError as error:
            return [error]

    def with_layout(self, stored: Stored, space: FESpace, layout: Layout, role: str, turned: bool = False) -> Field:
        """The field of values whose layout is known. `turned` says that the samples were columns."""
        if np.iscomplexobj(stored.values) and not layout.is_complex:
            layout = replace(layout, is_complex=True)
            _check_components(layout.components, role)
            space = FESpace(space.mesh, space.degree, layout.components)
        rows, jumps = layout.gather(stored.values)
        found = Field(rows, space, replace(layout, transposed=turned), stored, role, turned, jumps)
        found.components = _component_names(stored, layout)
        if turned:
            found.notes.append("transposed")
        if len(layout.points) and not np.array_equal(layout.sites, layout.nodes):
            by_numbers = stored.points is None and len(layout.ids) > 0
            found.notes.append("matched by their numbers" if by_numbers else "reordered by coordinates")
        if len(layout.between):
            found.notes.append(f"{len(layout.between):,} nodes between the vertices are left out")
            can_be_split = has_second_order(self.mesh)
            offer = " To learn on all nodes, pass all_nodes=True." if can_be_split else ""
            found.doubt(
                f"The {role} have values at {len(layout.between):,} nodes between the mesh's vertices, as of "
                f"second-order cells. Only the vertices are used, and predictions are interpolated to the rest.{offer}",
                Code.BETWEEN_VERTICES,
            )
        if jumps:
            found.doubt(f"The {role} have different values for one point. Their mean is used.")
        return found

    def _of_bare_array(
        self, array: Stored, role: str, parameters: bool | None, failures: Sequence[ValueError]
    ) -> list[Field | ValueError]:
        """The readings of values that come without their places, after the `failures` of likelier readings."""
        found: list[Field | ValueError] = list(failures)
        for stored, turned in _orientations(array, self.samples_in):
            if turned and found and isinstance(found[0], ValueError) and array.from_table:
                break  # its coordinates are no samples
            has_names = stored.has_categories or are_parameter_names(stored.columns)
            named = not turned and has_names and parameters is not False
            try:
                if not parameters and not named and (placed := self._placed(stored, role, turned)):
                    found.append(placed)
                    continue
            except ValueError as error:
                found.append(error)
            declared = parameters and (not turned or stored.values.ndim == 2)
            if declared or named or (parameters is None and self._are_few(stored)):
                found.append(_plain(stored, role, turned))
        if all(isinstance(each, Field) and each.space is None and each.transposed for each in found):
            found.insert(0, self._wrong_size(array, role, parameters))  # almost any array can be read so
        return found

    def _are_few(self, stored: Stored) -> bool:
        """Whether a sample is one short row of values."""
        axes = _long_axes(stored.values.shape[1:])
        return len(axes) <= 1 and is_few(self.mesh, math.prod(axes))

    def _by_node(self, source: TableFile, role: str, certain: bool) -> Field | None:
        with reading(source.path):
            nodal = tables.by_node(source, self.mesh, is_field=certain)
        return None if nodal is None else self._oriented(nodal, role)

    def _oriented(self, stored: Stored, role: str) -> Field:
        """The field of values whose samples and nodes are known."""
        if self.expected is not None and self.expected.components == 1 and _may_be_samples(stored):
            values = stored.values.swapaxes(0, 2)
            stored = replace(stored, values=values, labels=stored.components, components=(), origins=())
        if stored.points is not None:
            return self._located(stored, stored.points, role)
        if stored.ids is not None:
            return self._numbered(stored, stored.ids, role)
        placed = self._placed(stored, role, False)
        if placed is None:
            raise self._wrong_size(stored, role, False)
        return placed

    def _numbered(self, stored: Stored, ids: np.ndarray, role: str) -> Field:
        """The field of values that are sorted by their `ids`."""
        placed = self._placed(stored, role, False) if self.dofs else None
        if placed and placed.layout and len(placed.layout.points):  # the rows are the dofs whose coordinates were given
            return placed
        try:
            sites = numbering.locate(self.mesh, ids, stored.on_cells)
        except ValueError as error:
            return self._in_order(stored, ids, role, str(error))
        if numbering.is_plain(self.mesh, ids, sites.degree):
            plain = self._placed(stored, role, False)
            if plain and plain.space and plain.space.degree == sites.degree:
                return plain
        return self._at(replace(stored, values=np.atleast_3d(stored.values)), sites, role, numbered=True)

    def _in_order(self, stored: Stored, ids: np.ndarray, role: str, cause: str) -> Field:
        """Other numbers than the mesh's still give an order, if the mesh's own rise too."""
        fault = f"The numbers of the {role} are not those of the mesh: {cause}."
        found = self._placed(stored, role, False)
        if found and found.space and found.layout and len(ids) == len(found.layout.entries):
            degree = found.space.degree
            if degree in degrees(stored.on_cells) and numbering.is_rising(self.mesh, degree):
                if not numbering.is_plain(self.mesh, ids, degree):
                    found.layout = replace(found.layout, ids=ids)
                    found.doubt(f"{fault} Their rows are sorted by number, and taken in the mesh's order.")
                return found
        raise ValueError(f"{fault} Give the mesh that they were computed on, and export all its nodes or elements.")

    def _placed(self, stored: Stored, role: str, turned: bool) -> Field | None:
        """The field of values that only the shape of a sample, or the names of its columns, can place."""
        shape = stored.values.shape[1:]
        numbers = _column_numbers(stored.columns)
        if numbers is not None and (by_names := self._by_column_numbers(stored, numbers, role, turned)):
            return by_names
        axes = _long_axes(shape)
        column_major = stored.column_major and (turned or stored.samples_first or len(set(axes)) > 1)
        placed = self._place(stored, role, column_major)
        if placed is None:
            return None
        space, layout = placed
        if numbers is not None and space.components == 1:
            layout = replace(layout, entries=np.argsort(numbers, kind="stable")[layout.entries])
        found = self.with_layout(stored, space, layout, role, turned)
        grid = [size for size in axes if size != space.components]
        if column_major and len(grid) > 1 and len(set(grid)) == 1:
            found.doubt(
                f"The {role} are square grids, and are flattened column by column, as by U(:) in MATLAB. "
                "If the mesh's points go row by row, flatten the samples before saving them."
            )
        order_is_known = stored.from_dataset or any(sites.repeats is layout.entries for sites in self.dofs)
        if len(axes) == 1 and space.components > 1 and not order_is_known:
            return self._best_order(found, space, layout)
        return found

    def _place(self, stored: Stored, role: str, column_major: bool) -> tuple[FESpace, Layout] | None:
        """The space and layout at the given dofs if a sample fits them, and else at the mesh's own sites."""
        shape = stored.values.shape[1:]
        any_multiple = self.components is not None or self.expected is not None
        given = () if stored.from_dataset else self.dofs
        for choices in (given, known_sites(self.mesh)):
            fitting = [sites for sites in choices if self.expected is None or sites.degree == self.expected.degree]
            if placed := place(self.mesh, shape, fitting, role, column_major=column_major, any_multiple=any_multiple):
                return placed
        return None

    def _by_column_numbers(self, stored: Stored, numbers: np.ndarray, role: str, turned: bool) -> Field | None:
        """The field whose columns are named after the numbers in the mesh's file, unless those merely count."""
        if self.dofs or numbers.min() <= 0 or len(set(numbers)) < len(numbers):
            return None
        try:
            sites = numbering.locate(self.mesh, numbers, None)
            if numbering.is_plain(self.mesh, numbers, sites.degree):
                return None
            layout = Layout.of(stored.values.shape[1:], np.arange(len(numbers))[:, None], sites)
            return self.with_layout(
                stored, FESpace(self.mesh, sites.degree), replace(layout, ids=numbers), role, turned
            )
        except ValueError:
            return None

    def _best_order(self, mixed: Field, space: FESpace, layout: Layout) -> Field:
        """Components lie either interleaved or in blocks, and the wrong reading is the rougher."""
        entries = np.arange(layout.entries.size).reshape(space.components, -1).T
        blocked = self.with_layout(mixed.stored, space, replace(layout, entries=entries), mixed.role, mixed.transposed)
        blocked.notes.append("components in blocks")
        mixed.notes.append("components interleaved")
        if self.components is not None:
            return blocked if self.components == "blocked" else mixed
        in_blocks = noise.squared_jumps(mixed.space or space, blocked.rows)
        interleaved = noise.squared_jumps(mixed.space or space, mixed.rows)
        if in_blocks < _SURELY_BLOCKED * interleaved:
            return blocked
        if in_blocks < _PERHAPS_BLOCKED * interleaved:
            mixed.doubt(
                f"The components of the {mixed.role} are read as interleaved (x0, y0, x1, ...), but would be smoother "
                'in blocks (x0, x1, ..., y0, ...). Pass components="blocked" or components="interleaved".'
            )
        return mixed

    def _located(self, stored: Stored, points: np.ndarray, role: str) -> Field:
        """The field of values that come with their coordinates."""
        try:
            sites = locate(self.mesh, points, stored.on_cells, stored.cells)
        except ValueError as error:
            if (moved := self._deformed(stored, points)) is not None:
                return self._at(stored, moved, role, numbered=True)
            raise ValueError(
                f"The {role} do not lie on the mesh: {error}. Give the mesh that they were computed on, in the same "
                "units, and export the values at its nodes."
            ) from None
        numbered = stored.ids is not None and not numbering.is_plain(self.mesh, stored.ids, sites.degree)
        return self._at(stored, sites, role, numbered)

    def _deformed(self, stored: Stored, points: np.ndarray) -> Sites | None:
        """The sites by their numbers, where coordinates fail: in other units, displaced, or at a contact."""
        if stored.ids is None:
            return None
        try:
            sites = numbering.locate(self.mesh, stored.ids, stored.on_cells)
            own = np.asarray(sites.points)[sites.sites]
            given = points[sites.sites]
            if not frames.is_deformed(own, given):
                return None
        except ValueError:
            return None
        axes = min(own.shape[1], given.shape[1])
        stayed = np.allclose(own[:, :axes], given[:, :axes], rtol=0, atol=_LEAST_MOVE * self.mesh.h)
        return replace(sites, moved=not stayed)

    def _at(self, stored: Stored, sites: Sites, role: str, numbered: bool) -> Field:
        """The field of `(samples, sites, components)` values. If they are `numbered`, the layout keeps the numbers."""
        count, width = stored.values.shape[1:]
        _check_components(width, role, stored.components)
        components = 2 if self._is_padded(stored.values) else width
        entries = np.arange(count * width).reshape(count, width)[:, :components]
        layout = Layout.of((count, width) if width > 1 else (count,), entries, sites)
        layout = replace(layout, with_coordinates=stored.from_table and stored.points is not None)
        if numbered and stored.ids is not None:
            layout = replace(layout, ids=stored.ids)
        found = self.with_layout(stored, FESpace(self.mesh, sites.degree, components), layout, role)
        if components < width:
            found.notes.append("the third component is zero and left out")
        if sites.moved:
            found.doubt(
                f"The {role} have the mesh's numbering, but their points have moved. The mesh's own are used.",
                Code.POINTS_MOVED,
            )
        return found

    def _is_padded(self, values: np.ndarray) -> bool:
        """Whether these are vectors in the plane of the mesh, to which the file adds a third component of zero."""
        if values.shape[2] != 3 or self.mesh.points.shape[1] != 2 or np.nan_to_num(values[:, :, 2]).any():
            return False
        return self.expected is None or self.expected.components == (4 if np.iscomplexobj(values) else 2)

    def _wrong_size(self, stored: Stored, role: str, parameters: bool | None) -> WrongSize:
        mesh, shape = self.mesh, stored.values.shape
        width = math.prod(shape[1:])
        vertices = len(mesh.points)
        sizes = f"{vertices} vertices and {len(mesh.cells)} cells"
        if mesh.source_size != vertices:
            sizes += f" (of {mesh.source_size} points in its file)"
        like_runs = len(shape) > 2 and any(sites.count in (shape[2], shape[-1]) for sites in known_sites(mesh))
        remedy = "Use the mesh that they were computed on"
        if like_runs:
            remedy = f"They look like {shape[0]} runs of {shape[1]} steps: give that many times with times=."
        elif width % vertices == 0 and width <= MOST_COMPONENTS * vertices:
            remedy += '. If they have several components, pass components="interleaved" or components="blocked".'
        elif stored.from_table and 0 < width - vertices <= _MOST_OTHER_COLUMNS:
            remedy += ", or choose the columns of the field by their name, as in table.csv:u."
        else:
            remedy += ", or give the coordinates of their nodes with dof_coordinates=."
        if parameters is None and not like_runs:
            remedy += " If they are plain parameters, pass parameters=True."
        return WrongSize(
            f"The {role} have shape {shape}, so {width} values a sample, but the mesh has {sizes}. {remedy}"
        )


def as_numbers(source: Stored | TableFile, role: str, samples_in: str | None, partners: Sequence[str]) -> list[Field]:
    """The readings as plain numbers, which need no mesh. Values that come with their places have none."""
    if isinstance(source, TableFile):
        with reading(source.path):
            source = tables.by_sample(source, None, partners)
    if source.points is not None or source.ids is not None:
        return []
    ways = _orientations(replace(source, values=some_samples(source.values, role)), samples_in)
    return [_plain(stored, role, turned) for stored, turned in ways if not turned or stored.values.ndim == 2]


def _check_components(count: int, role: str, names: Sequence[str] = ()) -> None:
    if count > MOST_COMPONENTS:
        example = f" of {listed(names)}, as by NAME:{names[0]}" if names else ""
        raise ValueError(
            f"The {role} have {count} components, and the limit is {MOST_COMPONENTS}. Choose fewer{example}."
        )


def _component_names(stored: Stored, layout: Layout) -> tuple[str, ...]:
    """The names of the components that the layout takes, which may leave out a last one of zeros."""
    count = layout.entries.shape[1]
    names = stored.components[:count] if 1 < count <= len(stored.components) else ()
    return of_complex(names, count) if layout.is_complex else names


def _may_be_samples(stored: Stored) -> bool:
    """Whether the components of its one sample are numbered, as `f1, f2` are."""
    return (
        len(stored.values) == 1 and bool(stored.components) and all(name[-1:].isdigit() for name in stored.components)
    )


def _plain(stored: Stored, role: str, turned: bool) -> Field:
    rows = stored.values.reshape(len(stored.values), -1)
    if np.iscomplexobj(rows):
        count = rows.shape[1]
        names = (
            [f"{stored.name} {part}" for part in of_complex((), 1)] if count == 1 else of_complex(stored.columns, count)
        )
        stored = replace(stored, columns=tuple(names))
        rows = np.stack([rows.real, rows.imag], axis=2).reshape(len(rows), -1)
    return Field(rows, None, None, stored, role, turned, notes=["transposed"] if turned else [])


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _orientations(stored: Stored, samples_in: str | None) -> list[tuple[Stored, bool]]:
    """The array with each axis that may count the samples put first, and whether it was turned for that."""
    values = stored.values
    as_it_is = [(stored, False)]
    if stored.samples_first or values.ndim < 2:
        return as_it_is
    labels = stored.columns if len(set(stored.columns)) == len(stored.columns) else ()
    swapped = replace(stored, labels=labels, columns=stored.labels)
    turned = [(replace(swapped, values=np.moveaxis(values, -1, 0)), True)]
    if values.ndim == 3 and values.shape[2] <= MOST_COMPONENTS:
        turned.append((replace(swapped, values=values.swapaxes(0, 1)), True))
    if samples_in == "columns" and not are_parameter_names(stored.columns):
        return turned + as_it_is
    return as_it_is + turned


def _column_numbers(names: Sequence[str]) -> np.ndarray | None:
    """The numbers of columns that are named after nodes, as `n1, n10, n2`."""
    attempts = [re.fullmatch(r"(\D*)(\d{1,12})", name) for name in names]
    matches = [match for match in attempts if match]
    prefixes = {match[1] for match in matches}
    if len(matches) < len(names) or len(prefixes) != 1:
        return None
    return np.array([int(match[2]) for match in matches])
