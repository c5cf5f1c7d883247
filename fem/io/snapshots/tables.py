"""What a table's columns mean: labels, node numbers, coordinates, or values."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fem.io.arrays import frames
from fem.io.arrays._base import Stored
from fem.io.arrays._names import choose_columns
from fem.io.arrays.table import AXIS, INDEX, NODE, SAMPLE, Table, key
from fem.io.snapshots.sites import locate
from fem.mesh import Mesh

_REMARK = re.compile(r"(remark|note|comment)s?|description|date|status|author")
_STEP = re.compile(r"t|time|step|time ?step")


@dataclass(frozen=True, eq=False)
class TableFile:
    """A table, with the columns that were asked for."""

    table: Table
    path: Path
    name: str
    wanted: str | None

    def by_sample(self, mesh: Mesh | None = None) -> Stored:
        """The values without their columns of labels. A row is probably a sample."""
        table, certain = self.table, False
        labels: tuple[str, ...] = ()
        columns = list(range(table.values.shape[1]))
        columns = [j for j in columns if not self._is_remark(j)]
        for j in list(columns):
            name = key(table.names[j]) if table.names else None
            named, leading = name is not None and bool(SAMPLE.fullmatch(name)), j == columns[0]
            index = leading and (j in table.texts or (name is not None and INDEX.fullmatch(name)))
            if (named or index) and len(columns) > 1 and (cells := self._labels(j)):
                columns.remove(j)
                # pandas' index tells nothing unless the rows were shuffled.
                if named or j in table.texts or name == "id" or (np.diff(table.values[:, j]) < 0).any():
                    labels, certain = cells, named and name not in ("name", "label")
        if not table.names and len(columns) - 1 in _sizes(mesh) and _counts(table.values[:, 0]):
            columns = columns[1:] if len(columns) not in _sizes(mesh) and columns[0] == 0 else columns
        if self.wanted is not None:
            names = self._names(list(range(table.values.shape[1])))
            parts = [self.wanted] if self.wanted in names else self.wanted.split(",")
            found = [choose_columns(names, part.strip(), self.path, False)[1] for part in parts]
            columns = [j for samples in found for sample in samples for j in sample]
        chosen = tuple(table.names[j] for j in columns) if table.names else ()
        values = self._numbers(columns)
        return Stored(values, self.wanted or self.name, certain, labels=labels, columns=chosen, from_table=True)

    def by_node(self, mesh: Mesh | None, one_sample: bool = False) -> Stored | None:
        """The samples of a table that has a row a node, if coordinates or node numbers show that it has."""
        table, keys = self.table, [key(name) for name in self.table.names]
        ids = self._first(NODE) if keys else self._counter(mesh)
        skipped = [j for j, name in enumerate(keys[:2]) if INDEX.fullmatch(name) and self._labels(j)]
        axes = self._axes(mesh, ids)
        if not axes and ids is None and not (one_sample and keys):
            return None
        steps = self._first(SAMPLE) if self._first(SAMPLE) is not None else self._first(_STEP, "T")
        if steps is not None and not self._repeats(axes or [j for j in [ids] if j is not None], steps):
            steps = None
        columns = [j for j in range(table.values.shape[1]) if j not in {ids, steps, *axes, *skipped}]
        if not (columns := [j for j in columns if not self._is_remark(j)]):
            return None
        if keys:
            names = self._names(columns)
            name, samples = choose_columns(names, self.wanted, self.path, one_sample or steps is not None)
            labels = tuple(names[s[0]] for s in samples) if not any("@" in name for name in names) else ()
        else:
            self._names([])
            each = list(range(len(columns)))
            name, samples, labels = self.name, [each] if one_sample else [[i] for i in each], ()
        if len({len(sample) for sample in samples}) > 1:
            raise ValueError(f"the samples of {name!r} differ in their components. Name one of them.")
        values = self._numbers([columns[i] for sample in samples for i in sample])
        values = values.reshape(len(values), len(samples), -1).swapaxes(0, 1)

        def part(rows: np.ndarray) -> Stored:
            if axes:
                return Stored(values[:, rows], name, True, points=table.values[:, axes][rows], from_table=True)
            rows = rows if ids is None else rows[self._order(table.values[rows, ids])]
            found = values[:, rows]
            return Stored(found[..., 0] if found.shape[2] == 1 else found, name, True, from_table=True)

        if steps is None:
            return replace(part(np.arange(len(table.values))), labels=labels if len(samples) > 1 else ())
        groups: dict[str, list[int]] = {}
        for row, label in enumerate(self._cells(steps)):
            groups.setdefault(label, []).append(row)
        whole = frames.series(((repr(label), part(np.array(rows))) for label, rows in groups.items()), len(groups))
        return replace(whole, labels=tuple(groups) if SAMPLE.fullmatch(keys[steps]) and len(samples) == 1 else ())

    def _is_remark(self, j: int) -> bool:
        table = self.table
        named = bool(table.names) and bool(_REMARK.fullmatch(key(table.names[j])))
        return named and (j in table.texts or bool(np.isnan(table.values[:, j]).all()))

    def _first(self, pattern: re.Pattern[str], but: str = "") -> int | None:
        names = self.table.names
        return next((j for j, name in enumerate(names) if pattern.fullmatch(key(name)) and name != but), None)

    def _axes(self, mesh: Mesh | None, ids: int | None) -> list[int]:
        """The columns of coordinates: by their names, or in a table without names because they fit the mesh."""
        values, found = self.table.values, dict[str, int]()
        for j, name in enumerate(self.table.names):
            if (match := AXIS.fullmatch(key(name))) and j not in self.table.texts:
                found.setdefault(match[1] or match[2], j)
        if "x" in found or "z" not in found:
            found.pop("r", None)
        if found or self.table.names or mesh is None or len(values) < min(len(mesh.points), mesh.source_cell_count):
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

    def _counter(self, mesh: Mesh | None) -> int | None:
        """A first column that numbers the mesh's points or cells."""
        rows, columns = self.table.values.shape
        counts = rows in _sizes(mesh) and _counts(np.sort(self.table.values[:, 0]))
        return 0 if counts and columns - 1 not in _sizes(mesh) else None

    def _repeats(self, places: list[int], steps: int) -> bool:
        """Whether the samples stand below one another."""
        rows = len(self.table.values)
        count = len(set(self._cells(steps)))
        return bool(places) and count > 1 and rows >= count * len(np.unique(self.table.values[:, places], axis=0))

    def _order(self, ids: np.ndarray) -> np.ndarray:
        order = np.argsort(ids, kind="stable")
        if (bad := np.flatnonzero(~(np.diff(ids[order]) > 0))).size:
            raise ValueError(f"node {ids[order][bad[0] + 1]:g} is not listed just once. Give one row for each node.")
        return order

    def _cells(self, j: int) -> list[str]:
        return self.table.texts.get(j) or [f"{value:.15g}" for value in self.table.values[:, j]]

    def _labels(self, j: int) -> tuple[str, ...]:
        """A column's cells, if they are words or whole numbers and all differ."""
        values, cells = self.table.values[:, j], self._cells(j)
        whole = j in self.table.texts or (values == np.round(values)).all()
        return tuple(cells) if whole and len(set(cells)) == len(cells) else ()

    def _names(self, columns: list[int]) -> list[str]:
        if not self.table.names and self.wanted is not None:
            raise ValueError(f"it has no header, so no column is called {self.wanted!r}. Leave the name out.")
        return [self.table.names[j] for j in columns]

    def _numbers(self, columns: list[int]) -> np.ndarray:
        if (j := next((j for j in columns if j in self.table.texts), None)) is not None:
            name = repr(self.table.names[j]) if self.table.names else j + 1
            raise ValueError(
                f"column {name} holds text, such as {max(self.table.texts[j][:50], key=len)[:40]!r}. Code it as "
                f"numbers, or name the columns to use, as in {self.path}:A,B."
            )
        return np.take(self.table.values, columns, axis=1)


def _sizes(mesh: Mesh | None) -> tuple[int, ...]:
    return (len(mesh.points), mesh.source_size, mesh.source_cell_count) if mesh else ()


def _counts(column: np.ndarray) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())
