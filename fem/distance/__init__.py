"""Metrics: the rules that decide which nodes lie within a layer's support."""

from collections.abc import Mapping
from typing import Any

from fem.distance._euclidean import Euclidean, Periodic
from fem.distance._geodesic import Geodesic
from fem.distance._metric import CONFIG_VERSION, Metric
from fem.mesh import Mesh

__all__ = ["Euclidean", "Geodesic", "Metric", "Periodic", "metric_from_config"]


def metric_from_config(config: Mapping[str, Any]) -> Metric:
    """Rebuild a metric from its `get_config()`."""
    version = config.get("version", 1)
    kind = config.get("kind")
    if version > CONFIG_VERSION:
        raise ValueError(
            f"This metric is stored in format {version}, but only formats up to {CONFIG_VERSION} "
            "can be read. Upgrade keras-minn."
        )
    if kind == "euclidean":
        return Euclidean()
    if kind == "periodic":
        return Periodic(config["periods"])
    if kind == "geodesic":
        return Geodesic(Mesh.from_arrays(config["mesh"]), config.get("method", "walk"))
    raise ValueError(f"Unknown metric {kind!r}: expected 'euclidean', 'periodic' or 'geodesic'.")
