"""Values as `page.js` draws them: colours on triangles or segments, or a graph. Arrays travel as base64."""

import base64
from collections.abc import Collection, Mapping
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np

from fem import FESpace
from fem.slicing import Cut, Pieces, Visible

_KEPT = 8  # geometries; a page shows two


class Pictures:
    """Makes the pictures of fields, and keeps the geometries of the last few, each under a key."""

    def __init__(self) -> None:
        self._visible = lru_cache(_KEPT)(Visible)
        self._pieces = lru_cache(_KEPT)(self._new_pieces)
        self._keys = count(np.random.default_rng().integers(2**48))  # a page may outlive its server

    def colours(self, space: FESpace, values: np.ndarray, cut: Cut | None, known: Collection[str]) -> dict[str, Any]:
        """A picture of a value at each node. Its geometry is left out if its key is among those `known`."""
        key, pieces = self._pieces(space, cut if space.mesh.dim == 3 else None)
        picture = {"kind": "colours", "key": key, "values": _packed(pieces.values(values))}
        return picture if key in known else picture | {"geometry": _geometry(space, pieces)}

    def along(self, space: FESpace, curves: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """A graph over an interval. Each curve has a value for each node."""
        pieces = self._pieces(space, None)[1]
        order = np.argsort(pieces.points[pieces.corners, 0].min(axis=1))
        ends = pieces.corners[order].ravel()
        rows = order.repeat(2) if pieces.by_piece else ends
        drawn = {name: pieces.values(values)[rows] for name, values in curves.items()}
        return graph("x", pieces.points[ends, 0], drawn)

    def _new_pieces(self, space: FESpace, cut: Cut | None) -> tuple[str, Pieces]:
        return str(next(self._keys)), self._visible(space).pieces(cut)


def graph(axis: str, x: np.ndarray, curves: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """A picture of the `curves` over `x`, which is labelled `axis`."""
    packed = {name: _packed(values) for name, values in curves.items()}
    return {"kind": "graph", "axis": axis, "x": _packed(x), "curves": packed}


def component_of(values: np.ndarray, components: int, component: int | None) -> np.ndarray:
    """One component at each node, from `(..., dofs)` to `(..., nodes)`. With no `component`, each vector's length."""
    vectors = values.reshape(*values.shape[:-1], -1, components)
    if component is None:
        return np.sqrt(np.einsum("...c,...c->...", vectors, vectors))
    return vectors[..., component]


def _geometry(space: FESpace, pieces: Pieces) -> dict[str, Any]:
    """It is centred and of size one: the graphics card's float32 would lose a small part far from the origin."""
    whole = space.mesh.points
    missing = 3 - whole.shape[1]  # axes
    extent = np.ptp(whole, axis=0)
    centred = pieces.points - whole.min(axis=0) - extent / 2
    points = np.pad(centred / extent.max(), ((0, 0), (0, missing)))
    return {
        "points": [_packed(each) for each in points.T],
        "corners": [_packed(each, "<u4") for each in pieces.corners.T],
        "extent": np.pad(extent / extent.max(), (0, missing)).tolist(),
        "flat": bool(missing),
        "byPiece": pieces.by_piece,
    }


def _packed(values: np.ndarray, kind: str = "<f8") -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()
