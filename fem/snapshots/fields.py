"""The ways in which what a file holds can be read as samples on a mesh."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem.formats import frames
from fem.formats.raw import PART
from fem.formats.stored import Stored, reading
from fem.formats.table import TableFile
from fem.mesh import Mesh
from fem.snapshots import noise, numbering, tables
from fem.snapshots.checking import check_finite, some_samples
from fem.snapshots.doubts import Code, Doubt
from fem.snapshots.layout import Layout, is_few, known_sites, place
from fem.snapshots.sites import MOST_COMPONENTS, Sites, locate
from fem.space import FESpace


class WrongSize(ValueError):
    """The samples of an array have a number of values that fits no space on the mesh."""


@dataclass(eq=False)
class Field:
    """One reading of an input or an output: rows in the order of `space`, or plain numbers if that is `None`.

    The row of a run holds its `steps` end to end.
    """

    rows: np.ndarray
    space: FESpace | None
    layout: Layout | None
    stored: Stored
    role: str  # for messages, as in "inputs in data.npz:x"
    transposed: bool = False
    jumps: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    vouched: list[int] = field(default_factory=list)  # columns that the samples' names show to be parameters
    output: bool = False
    steps: int = 0
    table: object = None  # arrays of one table share the order of its rows
    meshes: Any = None  # of each sample, where shapes vary. Rows may then differ in length.
    first: "Field | None" = None  # likewise, the first sample as it was read

    def __post_init__(self) -> None:
        self.doubts += map(Doubt, self.stored.doubts)
        if self.stored.moved:
            self.doubt(
                f"The geometry of the {self.role} varies: points have moved in {self.stored.moved}. All samples are "
                "taken on one mesh, node by node.",
                Code.POINTS_MOVED,
            )

    def doubt(self, text: str, code: Code = Code.OTHER) -> None:
        """Note something that is worth a warning if this reading is chosen."""
        self.doubts.append(Doubt(text, code))

    def settle(self, code: Code) -> None:
        """Drop the doubts of this kind."""
        self.doubts = [doubt for doubt in self.doubts if doubt.code is not code]

    @property
    def states(self) -> np.ndarray:
        """A row for each step of each sample."""
        return self.rows.reshape(len(self.rows) * max(1, self.steps), -1)

    @property
    def values(self) -> np.ndarray:
        """The rows as a `Dataset` takes them: runs have an axis of steps."""
        if not self.steps:
            return self.rows
        if self.rows.dtype == object:
            return np.fromiter((row.reshape(self.steps, -1) for row in self.rows), object, len(self.rows))
        return self.rows.reshape(len(self.rows), self.steps, -1)

    def is_at_file_points(self) -> bool:
        """Whether the values were given for the points of the mesh's file, in their order or by their numbers."""
        if self.space is None or self.layout is None:
            return False
        layout, vertex = self.layout, self.space.mesh.vertex_of_source
        if len(layout.entries) == len(vertex) and np.array_equal(vertex[layout.sites], layout.nodes):
            return True
        return len(layout.ids) > 0 and self.stored.points is None and self.space.degree > 0

    def is_at_given_dofs(self) -> bool:
        """Whether the values were placed by dof coordinates that the user gave apart from them."""
        if self.layout is None or self.stored.points is not None:
            return False
        return len(self.layout.points) > 0 and not len(self.layout.ids)

    def by_column(self) -> list["Field"]:
        """Named columns of numbers one by one, since each has its own unit."""
        names = self.stored.columns
        if self.space or self.steps or len(names) < 2 or not are_parameter_names(names):
            return [self]
        return [
            replace(self, rows=self.rows[:, [j]], stored=replace(self.stored, name=name), doubts=[])
            for j, name in enumerate(names)
        ]

    def reorder(self, order: Sequence[int]) -> None:
        self.rows, self.stored = self.rows[list(order)], self.stored.take(order)
        self.meshes = None if self.meshes is None else self.meshes[list(order)]

    def check_finite(self) -> None:
        def where(column: int) -> str:
            step, column = divmod(column, self.states.shape[1])
            return f"step {step}, " * bool(self.steps) + within(column)

        def within(column: int) -> str:
            if self.layout is None or self.space is None:
                return f"parameter {self.stored.columns[column]!r}" if self.stored.columns else f"parameter {column}"
            site, ids = self.layout.site_of(column), self.layout.ids
            place = f"{'node' if self.space.degree else 'cell'} {site}"
            return f"{place}, numbered {ids[site] % PART} in the file" if len(ids) else place

        check_finite(self.rows, self.role, where, self.stored.labels)


@dataclass(frozen=True)
class Reader:
    """Reads arrays on one mesh. `dofs` are the sites of the given dof coordinates; the rest are users' choices."""

    mesh: Mesh
    dofs: Sequence[Sites] = ()
    samples_in: str | None = None
    components: str | None = None
    expected: FESpace | None = None  # of a trained model
    partners: tuple[str, ...] = ()  # the labels of the outputs

    def readings(self, source: Stored | TableFile, role: str, parameters: bool | None) -> list[Field | ValueError]:
        """The readings, the likeliest first. An error stands for one that was likely but failed."""
        found: list[Field | ValueError] = []
        if isinstance(source, TableFile):
            try:
                if not parameters and (nodal := self._by_node(source, role, parameters is False)):
                    return [nodal]
            except ValueError as error:
                if parameters is False:
                    return [error]
                found.append(error)  # x and y may be parameters after all
            try:
                with reading(source.path):
                    source = tables.by_sample(source, None if parameters else self.mesh, self.partners)
            except ValueError as error:
                return [*found, error]
        source = replace(source, values=some_samples(source.values, role))
        if source.points is not None or source.ids is not None:
            try:
                return [self._oriented(source, role)]
            except ValueError as error:
                return [error]
        for stored, turned in _orientations(source, self.samples_in):
            if turned and found and isinstance(found[0], ValueError) and source.from_table:
                break  # its coordinates are no samples
            named = not turned and are_parameter_names(stored.columns) and parameters is not False
            try:
                if not parameters and not named and (placed := self._placed(stored, role, turned)):
                    found.append(placed)
                    continue
            except ValueError as error:
                found.append(error)
            axes = [size for size in stored.values.shape[1:] if size != 1]
            few = len(axes) <= 1 and is_few(self.mesh, math.prod(axes))
            if (parameters and (not turned or stored.values.ndim == 2)) or named or (parameters is None and few):
                found.append(_plain(stored, role, turned))
        if all(isinstance(each, Field) and each.space is None and each.transposed for each in found):
            found.insert(0, self._misfit(source, role, parameters))  # almost any array can be read so
        return found

    def with_layout(self, stored: Stored, space: FESpace, layout: Layout, role: str, turned: bool = False) -> Field:
        rows, jumps = layout.gather(stored.values)
        found = Field(rows, space, replace(layout, transposed=turned), stored, role, turned, jumps)
        found.notes += ["transposed"] * turned
        if len(layout.points) and not np.array_equal(layout.sites, layout.nodes):
            found.notes.append(
                "matched by their numbers" if stored.points is None and len(layout.ids) else "reordered by coordinates"
            )
        if len(layout.between):
            found.notes.append(f"{len(layout.between):,} nodes between the vertices are left out")
            found.doubt(
                f"The {role} have values at {len(layout.between):,} nodes between the mesh's vertices, as of "
                "second-order cells. Only the vertices are used, and predictions are interpolated to the rest.",
                Code.BETWEEN_VERTICES,
            )
        if jumps:
            found.doubt(f"The {role} have different values for one point. Their mean is used.")
        return found

    def _by_node(self, source: TableFile, role: str, certain: bool) -> Field | None:
        with reading(source.path):
            nodal = tables.by_node(source, self.mesh, is_field=certain)
        return None if nodal is None else self._oriented(nodal, role)

    def _oriented(self, stored: Stored, role: str) -> Field:
        """The field of values whose samples and nodes are known."""
        if stored.points is not None:
            return self._located(stored, stored.points, role)
        if stored.ids is not None:
            return self._numbered(stored, stored.ids, role)
        if (placed := self._placed(stored, role, False)) is None:
            raise self._misfit(stored, role, False)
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
        plain = numbering.is_plain(self.mesh, ids, sites.degree) and self._placed(stored, role, False)
        if plain and plain.space and plain.space.degree == sites.degree:
            return plain
        return self._at(replace(stored, values=np.atleast_3d(stored.values)), sites, role, True)

    def _in_order(self, stored: Stored, ids: np.ndarray, role: str, cause: str) -> Field:
        """Other numbers than the mesh's still give an order, if the mesh's own rise too."""
        fault = f"The numbers of the {role} are not those of the mesh: {cause}."
        found = self._placed(stored, role, False)
        if found and found.space and found.layout and len(ids) == len(found.layout.entries):
            degree = found.space.degree
            if stored.on_cells in (None, not degree) and numbering.is_rising(self.mesh, degree):
                if not numbering.is_plain(self.mesh, ids, degree):
                    found.layout = replace(found.layout, ids=ids)
                    found.doubt(f"{fault} Their rows are sorted by number, and taken in the mesh's order.")
                return found
        raise ValueError(f"{fault} Give the mesh that they were computed on, and export all its nodes or elements.")

    def _placed(self, stored: Stored, role: str, turned: bool) -> Field | None:
        shape = stored.values.shape[1:]
        column_major = stored.column_major and (turned or stored.samples_first or len(set(shape) - {1}) > 1)
        more = self.components is not None or self.expected is not None
        numbers = _column_numbers(stored.columns)
        if numbers is not None and numbers.min() > 0 and len(set(numbers)) == len(numbers) and not self.dofs:
            with suppress(ValueError):
                sites = numbering.locate(self.mesh, numbers, None)
                if not numbering.is_plain(self.mesh, numbers, sites.degree):
                    layout = replace(Layout.of(shape, np.arange(len(numbers))[:, None], sites), ids=numbers)
                    return self.with_layout(stored, FESpace(self.mesh, sites.degree), layout, role, turned)
        for choices in (() if stored.from_dataset else self.dofs, known_sites(self.mesh)):
            choices = [s for s in choices if self.expected is None or s.degree == self.expected.degree]
            if placed := place(self.mesh, shape, choices, role, column_major=column_major, any_multiple=more):
                break
        else:
            return None
        space, layout = placed
        if numbers is not None and space.components == 1:
            layout = replace(layout, entries=np.argsort(numbers, kind="stable")[layout.entries])
        found = self.with_layout(stored, space, layout, role, turned)
        grid = [size for size in shape if size not in (1, space.components)]
        if column_major and len(grid) > 1 and len(set(grid)) == 1:
            found.doubt(
                f"The {role} are square grids, and are flattened column by column, as by U(:) in MATLAB. "
                "If the mesh's points go row by row, flatten the samples before saving them."
            )
        flat = len([size for size in shape if size != 1]) == 1
        if (
            flat
            and space.components > 1
            and not stored.from_dataset
            and not any(s.repeats is layout.entries for s in self.dofs)
        ):
            return self._best_order(found, space, layout)
        return found

    def _best_order(self, mixed: Field, space: FESpace, layout: Layout) -> Field:
        """Components lie either interleaved or in blocks, and the wrong reading is the rougher."""
        entries = np.arange(layout.entries.size).reshape(space.components, -1).T
        blocked = self.with_layout(mixed.stored, space, replace(layout, entries=entries), mixed.role, mixed.transposed)
        blocked.notes.append("components in blocks")
        mixed.notes.append("components interleaved")
        if self.components is not None:
            return blocked if self.components == "blocked" else mixed
        in_blocks, interleaved = (noise.squared_jumps(space, each.rows) for each in (blocked, mixed))
        if in_blocks < 0.2 * interleaved:
            return blocked
        if in_blocks < 0.8 * interleaved:
            mixed.doubt(
                f"The components of the {mixed.role} are read as interleaved (x0, y0, x1, ...), but would be smoother "
                'in blocks (x0, x1, ..., y0, ...). Pass components="blocked" or components="interleaved".'
            )
        return mixed

    def _located(self, stored: Stored, points: np.ndarray, role: str) -> Field:
        try:
            sites = locate(self.mesh, points, stored.on_cells, stored.cells)
        except ValueError as error:
            if (moved := self._deformed(stored, points)) is not None:
                return self._at(stored, moved, role, True)
            raise ValueError(
                f"The {role} do not lie on the mesh: {error}. Give the mesh that they were computed on, in the same "
                "units, and export the values at its nodes."
            ) from None
        return self._at(
            stored, sites, role, stored.ids is not None and not numbering.is_plain(self.mesh, stored.ids, sites.degree)
        )

    def _deformed(self, stored: Stored, points: np.ndarray) -> Sites | None:
        """The sites by their numbers, where coordinates fail: in other units, displaced, or at a contact."""
        with suppress(ValueError):
            if stored.ids is not None:
                sites = numbering.locate(self.mesh, stored.ids, stored.on_cells)
                own, given = np.asarray(sites.points)[sites.sites], points[sites.sites]
                if frames.is_deformed(own, given):
                    d = min(own.shape[1], given.shape[1])
                    return replace(sites, moved=not np.allclose(own[:, :d], given[:, :d], atol=1e-3 * self.mesh.h))
        return None

    def _at(self, stored: Stored, sites: Sites, role: str, numbered: bool) -> Field:
        """The field of `(samples, sites, components)` values."""
        count, width = stored.values.shape[1:]
        if width > MOST_COMPONENTS:
            raise ValueError(f"The {role} have {width} components, and the limit is {MOST_COMPONENTS}. Choose fewer.")
        plane = width == 3 and self.mesh.points.shape[1] == 2 and not np.nan_to_num(stored.values[:, :, 2]).any()
        padded = plane and (self.expected is None or self.expected.components == 2)
        entries = np.arange(count * width).reshape(count, width)[:, : width - padded]
        layout = Layout.of((count, width)[: 1 + (width > 1)], entries, sites)
        layout = replace(layout, with_coordinates=stored.from_table and stored.points is not None)
        layout = replace(layout, ids=stored.ids) if numbered and stored.ids is not None else layout
        found = self.with_layout(stored, FESpace(self.mesh, sites.degree, width - padded), layout, role)
        found.notes += ["the third component is zero and left out"] * padded
        if sites.moved:
            found.doubt(
                f"The {role} have the mesh's numbering, but their points have moved. The mesh's own are used.",
                Code.POINTS_MOVED,
            )
        return found

    def _misfit(self, stored: Stored, role: str, parameters: bool | None) -> WrongSize:
        mesh, shape = self.mesh, stored.values.shape
        width = math.prod(shape[1:])
        sizes = f"{len(mesh.points)} vertices and {len(mesh.cells)} cells"
        sizes += f" (of {mesh.source_size} points in its file)" * (mesh.source_size != len(mesh.points))
        remedy = "Use the mesh that they were computed on"
        if len(shape) > 2 and any(sites.count in (shape[2], shape[-1]) for sites in known_sites(mesh)):
            remedy = f"They look like {shape[0]} runs of {shape[1]} steps: give that many times with times=."
            parameters = False
        elif width % len(mesh.points) == 0 and width <= MOST_COMPONENTS * len(mesh.points):
            remedy += '. If they have several components, pass components="interleaved" or components="blocked".'
        elif stored.from_table and 0 < width - len(mesh.points) < 10:
            remedy += ", or choose the columns of the field by their name, as in table.csv:u."
        else:
            remedy += ", or give the coordinates of their nodes with dof_coordinates=."
        remedy += " If they are plain parameters, pass parameters=True." * (parameters is None)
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


def _plain(stored: Stored, role: str, turned: bool) -> Field:
    rows = stored.values.reshape(len(stored.values), -1)
    return Field(rows, None, None, stored, role, turned, notes=["transposed"] * turned)


def _orientations(stored: Stored, samples_in: str | None) -> list[tuple[Stored, bool]]:
    values = stored.values
    if stored.samples_first or values.ndim < 2:
        return [(stored, False)]
    labels = stored.columns if len(set(stored.columns)) == len(stored.columns) else ()
    turned = replace(stored, labels=labels, columns=stored.labels)
    ways = [(replace(turned, values=np.moveaxis(values, -1, 0)), True)]
    if values.ndim == 3 and values.shape[2] <= MOST_COMPONENTS:
        ways.append((replace(turned, values=values.swapaxes(0, 1)), True))
    columns_first = samples_in == "columns" and not are_parameter_names(stored.columns)
    ways.insert(len(ways) if columns_first else 0, (stored, False))
    return ways


def are_parameter_names(names: Sequence[str]) -> bool:
    """A field's columns are numbered, and parameters each have a word."""
    return 2 * len({re.sub(r"\d+", "", name) for name in names}) > len(names) > 0


def _column_numbers(names: Sequence[str]) -> np.ndarray | None:
    """The numbers of columns that are named after nodes, as `n1, n10, n2`."""
    found = [re.fullmatch(r"(\D*)(\d{1,12})", name) for name in names]
    if not found or not all(found) or len({match[1] for match in found if match}) > 1:
        return None
    return np.array([int(match[2]) for match in found if match])
