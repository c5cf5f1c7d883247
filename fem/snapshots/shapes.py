"""Matching an array to a mesh by the shape of one sample."""

import math
from collections.abc import Sequence

import numpy as np

from fem.mesh import Mesh
from fem.snapshots import sites as _sites
from fem.snapshots.layout import Layout
from fem.snapshots.samples import is_grid, no_grid
from fem.snapshots.sites import MOST_COMPONENTS, Sites
from fem.space import FESpace

_FEW_PARAMETERS = 10


def known_sites(mesh: Mesh) -> list[Sites]:
    return [_sites.own(mesh, 1), _sites.of_source(mesh, 1), _sites.own(mesh, 0), _sites.of_source(mesh, 0)]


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
    return width <= max(vertices // 4, min(_FEW_PARAMETERS, vertices // 2))


def _flattened(entries: np.ndarray, mesh: Mesh, sites: Sites, name: str, column_major: bool) -> np.ndarray:
    grid = entries.shape[:-1]
    ways = [entries.transpose(*reversed(range(len(grid))), -1)] * column_major + [entries]
    if len(grid) > 1 and sites.degree and sites.points is None and mesh.source_size == len(mesh.points):
        ways = [way for way in ways if is_grid(mesh, way.shape[:-1])]
        if not ways:
            raise no_grid(grid, name)
    return ways[0].reshape(-1, entries.shape[-1])
