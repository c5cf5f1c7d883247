"""One reading of what a file holds: the samples of an input or an output, with what is known and doubted of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem.formats.raw import PART
from fem.formats.stored import Stored
from fem.roster import Roster
from fem.snapshots.checking import check_finite
from fem.snapshots.doubts import Code, Doubt
from fem.snapshots.layout import Layout
from fem.space import FESpace


@dataclass(eq=False)
class Field:
    """One reading of an input or an output.

    Attributes:
        rows: a row for each sample, in the order of `space`. The row of a run holds its steps end to end.
        space: the space of the values, or `None` for plain numbers.
        layout: how a sample lies in the user's file.
        stored: what the file holds.
        role: what messages call it, as in "inputs in data.npz:x".
        transposed: whether the samples were the columns of the array.
        components: the names of the components of `space`, if the file gives any.
        jumps: whether copies of a point had different values.
        notes: what was done to read it, for `inspect`.
        doubts: what is worth a warning.
        vouched: the columns that the samples' names show to be parameters.
        output: whether it is an output.
        steps: the number of steps of a run, or 0 for steady samples.
        table: the file and sheet of a table. Fields of one table share the order of its rows.
        meshes: an array with the mesh of each sample, where shapes vary. Rows may then differ in length.
        first: the first sample as it was read on its own mesh, where shapes vary.
        roster: the names of the runs, and those that failed, once all fields are paired.
        order: for each sample, its number before any were moved or left out.
    """

    rows: np.ndarray
    space: FESpace | None
    layout: Layout | None
    stored: Stored
    role: str
    transposed: bool = False
    jumps: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    vouched: list[int] = field(default_factory=list)
    output: bool = False
    steps: int = 0
    table: tuple[Path, str] | None = None
    meshes: Any = None
    first: "Field | None" = None
    components: tuple[str, ...] = ()
    roster: Roster | None = None
    order: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.order = np.arange(len(self.rows))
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
        """Keep these samples, in this order."""
        self.order = self.order[list(order)]
        self.rows = self.rows[list(order)]
        self.stored = self.stored.take(order)
        if self.meshes is not None:
            self.meshes = self.meshes[list(order)]

    def check_finite(self) -> None:
        """Refuse NaN and infinity, and say where they lie in the user's own terms."""
        check_finite(self.rows, self.role, self._place_in_row, self.stored.labels)

    def first_not_finite(self, sample: int) -> str:
        """A sentence on where this sample first holds NaN or infinity."""
        row = self.rows[sample]
        column = int(np.isfinite(row).argmin())
        kind = "NaN" if np.isnan(row[column]) else "infinity"
        if self.first is not None:  # each sample has its own nodes
            return f"The {self.role} ({self.stored.labels[sample] if self.stored.labels else sample}) hold {kind}."
        place = f"sample {self.order[sample]}, {self._place_in_row(column)}"
        return f"The {self.role} hold {kind} at {place} (counting from 0)."

    def _place_in_row(self, column: int) -> str:
        step, column = divmod(column, self.states.shape[1])
        place = self._place_in_step(column)
        return f"step {step}, {place}" if self.steps else place

    def _place_in_step(self, column: int) -> str:
        if self.layout is None or self.space is None:
            return f"parameter {self.stored.columns[column]!r}" if self.stored.columns else f"parameter {column}"
        site = self.layout.site_of(column)
        place = f"node {site}" if self.space.degree else f"cell {site}"
        ids = self.layout.ids
        return f"{place}, numbered {ids[site] % PART} in the file" if len(ids) else place


def are_parameter_names(names: Sequence[str]) -> bool:
    """A field's columns are numbered, and most parameters each have a word of their own."""
    words = {re.sub(r"\d+", "", name) for name in names}
    return 2 * len(words) > len(names)
