"""How a field lies in the user's files: found from the shape of a sample, and kept for new inputs and predictions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from fem.formats.rounding import is_rounding
from fem.mesh import Mesh
from fem.snapshots.checking import is_grid, no_grid
from fem.snapshots.sites import MOST_COMPONENTS, Sites, of_mesh, of_polytopes, of_source
from fem.space import FESpace

FEW_PARAMETERS = 10  # so many values a sample are parameters even on a small mesh
_LEAST_JUMP = 1e-4  # of the field's range: copies of a point that differ less count as equal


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
    is_complex: bool = False  # then each of the user's components is two of the field's: its real and imaginary part

    @classmethod
    def of(cls, shape: tuple[int, ...], entries: np.ndarray, sites: Sites) -> Layout:
        """The layout of samples whose values lie at these sites."""
        points = np.zeros((0, 1)) if sites.points is None else sites.points
        return cls(shape, entries, sites.sites, sites.nodes, sites.between, points)

    @property
    def in_order(self) -> bool:
        """Whether values come as in the mesh's file, with their components together."""
        flat = self.entries.ravel()
        listed = not len(self.points) or np.array_equal(self.sites, self.nodes)
        return listed and np.array_equal(flat, np.arange(math.prod(self.shape)))

    @property
    def components(self) -> int:
        """The number of the field's components."""
        return self.entries.shape[1] * (2 if self.is_complex else 1)

    def gather(self, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """The user's samples as rows of dofs, and whether copies of a node disagreed and were averaged."""
        if self.is_complex:
            (real, jumps), (imaginary, more) = map(replace(self, is_complex=False).gather, (values.real, values.imag))
            return np.stack([real, imaginary], axis=2).reshape(len(values), -1), jumps or more
        flat = values.reshape(len(values), -1)
        are_the_nodes = len(self.sites) == len(self.entries) and np.array_equal(self.sites, self.nodes)
        if are_the_nodes and self.in_order:
            return np.ascontiguousarray(flat), False
        rows, jumps = _mean(flat, self.entries[self.sites], self.nodes, np.ones(len(self.nodes)))
        return rows.reshape(len(rows), -1), jumps

    def scatter(self, rows: np.ndarray, space: FESpace) -> np.ndarray:
        """Rows of dofs as the user's samples: interpolated between vertices, and NaN outside the mesh."""
        if self.is_complex:
            half = FESpace(space.mesh, space.degree, self.entries.shape[1])
            real, imaginary = (replace(self, is_complex=False).scatter(rows[:, k::2], half) for k in (0, 1))
            return real + 1j * imaginary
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
        """The first of the user's sites that gives this dof its value."""
        return int(self.sites[np.argmax(self.nodes == dof // self.components)])

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """The attributes as arrays to store, with `prefix` before their names. Later ones are left out if unused."""
        is_used = {"ids": len(self.ids) > 0, "is_complex": self.is_complex}
        names = [each.name for each in fields(self) if is_used.get(each.name, True)]
        return {prefix + name: np.asarray(getattr(self, name)) for name in names}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], prefix: str, space: FESpace) -> Layout | None:
        """The layout that `to_arrays` stored with this prefix, if there is one. It must fit `space`."""
        if f"{prefix}shape" not in arrays:
            return None
        layout = cls(
            shape=tuple(arrays[f"{prefix}shape"].tolist()),
            entries=arrays[f"{prefix}entries"],
            sites=arrays[f"{prefix}sites"],
            nodes=arrays[f"{prefix}nodes"],
            between=arrays[f"{prefix}between"],
            points=arrays[f"{prefix}points"],
            transposed=bool(arrays[f"{prefix}transposed"]),
            with_coordinates=bool(arrays[f"{prefix}with_coordinates"]),
            ids=arrays.get(f"{prefix}ids", np.zeros(0, np.int64)),
            is_complex=bool(arrays.get(f"{prefix}is_complex", False)),
        )
        if not layout._is_whole() or not layout._covers(space):
            raise ValueError(f"its {prefix[:-1]} does not fit its mesh. Save it again.")
        return layout

    def _is_whole(self) -> bool:
        """Whether its arrays agree with one another, as those of a damaged file may not."""
        size = math.prod(self.shape)
        count = len(self.entries)
        return (
            _are_indices(self.entries, size)
            and _are_indices(self.sites, count)
            and _are_indices(self.between, count)
            and size <= 2 * self.entries.size  # only a padding component has no entries
            and self.sites.shape == self.nodes.shape
            and len(self.points) in (0, count)
            and self._has_valid_ids()
        )

    def _has_valid_ids(self) -> bool:
        return self.ids.dtype.kind == "i" and self.ids.shape in ((0,), (len(self.entries),))

    def _covers(self, space: FESpace) -> bool:
        """Whether it gives a value to each dof of the space."""
        nodes = np.arange(space.dim // space.components)
        fits = self.entries.ndim == 2 and self.components == space.components
        return fits and np.array_equal(np.unique(self.nodes), nodes)


def _are_indices(index: np.ndarray, size: int) -> bool:
    return index.dtype.kind == "i" and bool(((index >= 0) & (index < size)).all())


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
        jumps = not is_rounding(np.abs(gaps).max(), _LEAST_JUMP, np.ptp(means), means)
        shares = weights[others] / np.bincount(groups, weights)[groups[others]]
        corrections = (gaps * shares[:, None]).astype(means.dtype)
        np.add.at(means.swapaxes(0, 1), groups[others], corrections.swapaxes(0, 1))
    return means, jumps


def known_sites(mesh: Mesh) -> list[Sites]:
    """The sites that need no coordinates: the vertices and the cells, of the mesh and of its file."""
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
    for components, axis in _component_options(mesh, axes, choices, any_multiple):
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


def _component_options(
    mesh: Mesh, axes: list[int], choices: Sequence[Sites], any_multiple: bool
) -> list[tuple[int, int | None]]:
    """The numbers of components that a sample may have, each with their axis, the likeliest first."""
    if len(axes) == 1:
        counts = range(2, MOST_COMPONENTS + 1) if any_multiple else [mesh.points.shape[1]]
        return [(count, 0) for count in (1, *counts)]
    scalar = (1, None)
    last = (axes[-1], -1)
    first = (axes[0], 0)
    has_a_row_for_each_site = len(axes) == 2 and any(axes[0] == sites.count for sites in choices)
    return [last, scalar, first] if has_a_row_for_each_site else [scalar, last, first]


def _flattened(entries: np.ndarray, mesh: Mesh, sites: Sites, name: str, column_major: bool) -> np.ndarray:
    """A row of `entries` for each site. A grid of vertices is flattened in the way that fits the mesh."""
    grid = entries.shape[:-1]
    ways = [entries]
    if column_major:
        ways.insert(0, entries.transpose(*reversed(range(len(grid))), -1))
    in_order_of_vertices = sites.degree > 0 and sites.points is None and mesh.source_size == len(mesh.points)
    if len(grid) > 1 and in_order_of_vertices:
        ways = [way for way in ways if is_grid(mesh, way.shape[:-1])]
        if not ways:
            raise no_grid(grid, name)
    return ways[0].reshape(-1, entries.shape[-1])
