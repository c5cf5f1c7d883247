"""Tell a shape unlike those in training. Each sample becomes a row of one length, which the usual guards watch."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem.dataset import Dataset, InputPart, parts_on
from fem.mesh import Mesh
from fem.shapes import measures
from fem.space import FESpace

from .novelty import Guard, guards_of

_MESHING = 0.02  # of a shape's size: how much its measures may change if it is only meshed another way


def summaries(parts: Sequence[InputPart], inputs: np.ndarray, mesh: Mesh, same_cells: bool) -> list[np.ndarray]:
    """For rows of inputs on one mesh: each input, a field by its extremes; the measures; the points, if comparable."""
    blocks = [inputs[:, part.columns] for part in parts_on(parts, mesh)]
    blocks = [np.c_[x.min(axis=1), x.max(axis=1)] if p.space else x for p, x in zip(parts, blocks, strict=True)]
    shape = [[*measures(mesh).values()], *[mesh.points.ravel()] * same_cells]
    return blocks + [np.tile(np.array(row), (len(inputs), 1)) for row in shape]


def shape_guards(train: Dataset) -> list[Guard]:
    first, parts, pairs = train.meshes[0], train.input_parts, zip(train.inputs, train.meshes, strict=True)
    blocks = [
        np.vstack(each)
        for each in zip(*(summaries(parts, x[None], mesh, train.same_cells) for x, mesh in pairs), strict=True)
    ]
    spaces = [None] * (len(parts) + 1) + [FESpace(first, 1, first.points.shape[1])] * train.same_cells
    guards = guards_of(Dataset(blocks, {"none": np.zeros(len(train))}, spaces, {"none": None}))
    given = iter([f"parameter {name!r}" for name in train.parameter_names] or [])
    count = 0
    for k, part in enumerate(parts):
        if part.space:
            names = [f"the {end} value of the field {part.name!r}" for end in ("least", "greatest")]
            guards[k] = _by_range(guards[k], names, 0.0)
        else:
            numbers, count = range(count, count + blocks[k].shape[1]), count + blocks[k].shape[1]
            guards[k] = replace(guards[k], names=tuple(next(given, f"parameter {j}") for j in numbers))
    own = measures(first)
    margins = _MESHING * np.array([1 if name.startswith("number") else own["size"] for name in own])
    guards[len(parts)] = _by_range(guards[len(parts)], [f"the shape's {name}" for name in own], margins)
    if train.same_cells:
        guards[-1] = replace(guards[-1], label="the mesh")
    return guards


def _by_range(guard: Guard, names: Sequence[str], margins: np.ndarray | float) -> Guard:
    """Some of these hardly vary, or lie near zero, so that only their ranges say anything."""
    extent = guard.extent
    extent = replace(
        extent, allowed=extent.allowed + np.array([[-1], [1]]) * margins, sizes=extent.sizes * [[0], [1], [1]]
    )
    return replace(guard, names=tuple(names), extent=extent, shape=replace(guard.shape, fences=np.full(3, np.inf)))
