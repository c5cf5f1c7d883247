"""Geometry, meshes, finite element spaces and snapshots, in NumPy and SciPy."""

import importlib
from typing import TYPE_CHECKING, Any

from fem import io
from fem.dataset import Dataset
from fem.distance import Euclidean, Geodesic, Periodic
from fem.geometry import Ball, Box, Disk, Polygon, Rectangle
from fem.mesh import Mesh
from fem.nodes import NodeSet
from fem.random_fields import GaussianField
from fem.space import FESpace

if TYPE_CHECKING:
    from fem import problems

__all__ = [
    "Ball",
    "Box",
    "Dataset",
    "Disk",
    "Euclidean",
    "FESpace",
    "GaussianField",
    "Geodesic",
    "Mesh",
    "NodeSet",
    "Periodic",
    "Polygon",
    "Rectangle",
    "io",
    "problems",
]


def __getattr__(name: str) -> Any:
    if name in ("plot", "problems"):  # the solvers import much of SciPy, which predicting does without
        return importlib.import_module(f"fem.{name}")
    raise AttributeError(f"module 'fem' has no attribute {name!r}")
