"""Checks of the arguments that the layers have in common."""

from typing import Any

import numpy as np

import fem


def check_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}. Received: {name}={value!r}")
    return int(value)


def check_support(support: Any) -> float:
    if not isinstance(support, int | float | np.integer | np.floating) or not 0 < float(support) < np.inf:
        raise ValueError(f"support must be a positive, finite distance. Received: support={support!r}")
    return float(support)


def checked_metric(metric: Any, inputs: np.ndarray, outputs: np.ndarray) -> Any:
    """Return the metric, or the default one, to measure between these two sets of coordinates."""
    metric = fem.Euclidean() if metric is None else metric
    if not hasattr(metric, "neighbours") or isinstance(metric, type):
        raise TypeError(
            f"metric must be fem.Euclidean(), fem.Periodic(periods) or fem.Geodesic(mesh). Received: metric={metric!r}"
        )
    if inputs.shape[1] != outputs.shape[1]:
        raise ValueError(
            f"input_space has {inputs.shape[1]} coordinates per node and output_space {outputs.shape[1]}. "
            "Give both in the same coordinates, or join them with a Dense layer."
        )
    return metric


def coordinates(space: Any, name: str) -> np.ndarray:
    """Return the coordinates of a space, with a row for each dof."""
    try:
        nodes = np.array(getattr(space, "nodes", space), dtype=np.float64)
    except (TypeError, ValueError):
        nodes = np.empty(())
    if nodes.ndim not in (1, 2) or nodes.size == 0:
        raise ValueError(
            f"{name} must be an FESpace, a NodeSet or an (n, d) array of coordinates; for a mesh, pass "
            f"fem.FESpace(mesh). Received: {type(space).__name__} {getattr(space, 'shape', '')}"
        )
    if not np.isfinite(nodes).all():
        raise ValueError(f"{name} has a coordinate that is NaN or infinite. Remove or repair that node.")
    return nodes.reshape(len(nodes), -1)


def node_set(space: Any, name: str) -> fem.NodeSet:
    """Return the nodes of a space, one for all components, with their local spacing."""
    return space.coarsen(1) if hasattr(space, "coarsen") else fem.NodeSet(coordinates(space, name))
