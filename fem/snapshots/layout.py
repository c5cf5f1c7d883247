"""How a field lies in the user's files: found from the shape of a sample, and kept for new inputs and predictions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from fem.mesh import Mesh
from fem.snapshots.checking import is_grid, no_grid
from fem.snapshots.sites import MOST_COMPONENTS, Sites, of_mesh, of_polytopes, of_source
from fem.space import FESpace

FEW_PARAMETERS = 10  # so many values a sample are parameters even on a small mesh


@dataclass(frozen=True, eq=False)
class Layout:
    """One sample has `shape`, and `entries[site, component]` are positions in it, flattened.

    `sites`, `nodes`, `between` and `points` are those of `Sites`; `points` is empty if the mesh gave the order.
    """

    shape: tuple[int, ...]
    entries: np.ndarray
    sites: np.ndarray
    nodes: np.ndarray
    between: np.ndarray
    points: np.ndarray
    transposed: bool = False
    with_coordinates: bool = False  # a table that has them as columns
    ids: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # of the sites, unless they merely count

    @classmethod
    def of(cls, shape: tuple[int, ...], entries: np.ndarray, sites: Sites) -> Layout:
        points = np.zeros((0, 1)) if sites.points is None else sites.points
        return cls(shape, entries, sites.sites, sites.nodes, sites.between, points)

    @property
    def in_order(self) -> bool:
        """Whether values come as in the mesh's file, with their components together."""
        flat = self.entries.ravel()
        listed = not len(self.points) or np.array_equal(self.sites, self.nodes)
        return listed and np.array_equal(flat, np.arange(math.prod(self.shape)))

    def gather(self, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """The user's samples as rows of dofs, and whether copies of a node disagreed and were averaged."""
        flat = values.reshape(len(values), -1)
        if len(self.sites) == len(self.entries) and np.array_equal(self.sites, self.nodes) and self.in_order:
            return np.ascontiguousarray(flat), False
        rows, jumps = _mean(flat, self.entries[self.sites], self.nodes, np.ones(len(self.nodes)))
        return rows.reshape(len(rows), -1), jumps

    def scatter(self, rows: np.ndarray, space: FESpace) -> np.ndarray:
        """Rows of dofs as the user's samples: interpolated between vertices, and NaN outside the mesh."""
        flat = np.zeros((len(rows), math.prod(self.shape)), rows.dtype)
        flat[:, self.entries] = np.nan
        dofs = self.nodes[:, None] * space.components + np.arange(space.components)
        weights = np.ones(len(dofs)) if space.degree else space.mesh.cell_measures[self.nodes]
        flat[:, self.entries[np.unique(self.sites)]] = _mean(rows, dofs, self.sites, weights)[0]
        if len(self.between):
            where = (self.points if len(self.points) else space.mesh.source_points)[self.between]
            values = space.evaluate(rows, where, tolerance=1)
            flat[:, self.entries[self.between]] = values.reshape(len(rows), len(where), -1)
        return flat.reshape(len(rows), *self.shape)

    def site_of(self, dof: int) -> int:
        return int(self.sites[np.argmax(self.nodes == dof // self.entries.shape[1])])

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return {
            prefix + f.name: np.asarray(getattr(self, f.name)) for f in fields(self) if f.name != "ids" or len(self.ids)
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], prefix: str, space: FESpace) -> Layout | None:
        if f"{prefix}shape" not in arrays:
            return None
        shape, entries, sites, nodes, between, points, *flags = (arrays[prefix + f.name] for f in fields(cls)[:-1])
        ids = arrays[f"{prefix}ids"] if f"{prefix}ids" in arrays else np.zeros(0, np.int64)
        ranges = (entries, math.prod(shape.tolist())), (sites, len(entries)), (between, len(entries))
        if not (
            all(index.dtype.kind == "i" and ((index >= 0) & (index < size)).all() for index, size in ranges)
            and entries.shape[1:] == (space.components,)
            and ranges[0][1] <= 2 * entries.size
            and sites.shape == nodes.shape
            and len(points) in (0, len(entries))
            and ids.shape in ((0,), (len(entries),))
            and ids.dtype.kind == "i"
            and np.array_equal(np.unique(nodes), np.arange(space.dim // space.components))
        ):
            raise ValueError(f"its {prefix[:-1]} does not fit its mesh. Save it again.")
        return cls(tuple(shape.tolist()), entries, sites, nodes, between, points, bool(flags[0]), bool(flags[1]), ids)


def _mean(flat: np.ndarray, columns: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """For each group, the mean of `flat[:, columns[i]]` over its members `i`; and whether they differed."""
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    means = np.take(flat, columns[first], axis=1)
    others = np.setdiff1d(np.arange(len(groups)), first)
    if not len(others):
        return means, False
    # Adding differences keeps equal copies exact.
    with np.errstate(invalid="ignore"):
        gaps = np.take(flat, columns[others], axis=1) - means[:, groups[others]]
        jumps = bool(np.abs(gaps).max() > 1e-4 * np.abs(means).max())
        shares = weights[others] / np.bincount(groups, weights)[groups[others]]
        np.add.at(means.swapaxes(0, 1), groups[others], (gaps * shares[:, None]).astype(means.dtype).swapaxes(0, 1))
    return means, jumps


def known_sites(mesh: Mesh) -> list[Sites]:
    return [of_mesh(mesh, 1), of_source(mesh, 1), of_mesh(mesh, 0), of_source(mesh, 0), *of_polytopes(mesh)]


def place(
    mesh: Mesh,
    shape: tuple[int, ...],
    choices: Sequence[Sites],
    name: str,
    *,
    column_major: bool = False,
    any_multiple: bool = False,
) -> tuple[FESpace, Layout] | None:
    """The space and layout of a sample of this shape, at the first of `choices` that fits.

    `column_major` says which way a square grid is flattened. A flat sample has one component or as many as the
    mesh has coordinates, unless `any_multiple` is set: other multiples are more likely another mesh.
    """
    axes = [size for size in shape if size != 1] or [1]
    width = math.prod(axes)
    options: list[tuple[int, int | None]]  # the number of components, and their axis
    if len(axes) == 1:
        options = [
            (1, 0),
            *((c, 0) for c in (range(2, MOST_COMPONENTS + 1) if any_multiple else mesh.points.shape[1:])),
        ]
    else:
        options = [(1, None), (axes[-1], -1), (axes[0], 0)]
        if len(axes) == 2 and any(axes[0] == sites.count for sites in choices):
            options.insert(0, options[1])
    for components, axis in options:
        for sites in choices:
            if sites.repeats is not None and axes == [sites.repeats.size]:
                return FESpace(mesh, sites.degree, sites.repeats.shape[1]), Layout.of(shape, sites.repeats, sites)
            if width != sites.count * components or components > MOST_COMPONENTS:
                continue
            if len(axes) == 1:
                entries = np.arange(width).reshape(-1, components)
            else:
                entries = np.arange(width).reshape(axes)
                entries = entries[..., None] if axis is None else np.moveaxis(entries, axis, -1)
                entries = _flattened(entries, mesh, sites, name, column_major)
            return FESpace(mesh, sites.degree, components), Layout.of(shape, entries, sites)
    return None


def is_few(mesh: Mesh, width: int) -> bool:
    """Whether so many values a sample are plain parameters and not a field of another mesh."""
    vertices = len(mesh.points)
    return width <= max(vertices // 4, min(FEW_PARAMETERS, vertices // 2))


def _flattened(entries: np.ndarray, mesh: Mesh, sites: Sites, name: str, column_major: bool) -> np.ndarray:
    grid = entries.shape[:-1]
    ways = [entries.transpose(*reversed(range(len(grid))), -1)] * column_major + [entries]
    if len(grid) > 1 and sites.degree and sites.points is None and mesh.source_size == len(mesh.points):
        ways = [way for way in ways if is_grid(mesh, way.shape[:-1])]
        if not ways:
            raise no_grid(grid, name)
    return ways[0].reshape(-1, entries.shape[-1])
