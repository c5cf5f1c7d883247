"""Tell plain samples that are really the steps of a few runs.

A test step then has training steps on both sides, so every error and bound is far too good for a new run.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import fem

_MOST_SAMPLES, _MOST_COLUMNS = 1500, 1000
_SHORTEST_RUN = 6  # steps
_APART = 3.0  # the distance to another run, over that to the next step
_OPPOSITE = -0.5  # the cosine between the ways to a step's two nearest neighbours


def steps_warning(data: fem.Dataset) -> str | None:
    """A warning if the inputs lie along several separate curves."""
    if data.times is not None or data.meshes is not None or len(data) < 2 * _SHORTEST_RUN:
        return None
    inputs = data.inputs[:_MOST_SAMPLES]
    if data.categories:  # a sweep for each material is no run in time
        inputs = inputs.copy()
        inputs[:, [column for category in data.categories for column in category.columns]] = 0
    x = np.hstack([_free_of_units(inputs[:, part.columns], part.space) for part in data.input_parts])
    count = _curves(x)
    if not 1 < count <= len(x) / _SHORTEST_RUN or np.linalg.matrix_rank(x) < 2:
        return None
    return (
        f"the samples look like neighbouring steps of about {count} runs. Steps of one run then lie on both sides of "
        "the split, so the errors and bounds are too good for a new run. Pass whole runs instead: outputs of shape "
        "(runs, steps, dim) with --times or Dataset(times=), or a pattern of series such as 'runs/*/result.pvd:T'"
    )


def _curves(x: np.ndarray) -> int:
    """How many groups the rows form with their two nearest neighbours; zero unless most lie along separate curves."""
    products = x @ x.T
    squares = (np.diag(products)[:, None] + np.diag(products) - 2 * products).clip(0)
    np.fill_diagonal(squares, np.inf)
    rows = np.arange(len(x))
    first, second = np.argpartition(squares, (0, 1), axis=1)[:, :2].T
    links = sparse.coo_array((np.ones(2 * len(x)), (np.r_[rows, rows], np.r_[first, second])), squares.shape)
    count, group = connected_components(links, directed=False)
    to_first = squares[rows, first]
    to_second = squares[rows, second]
    between = to_first + to_second - squares[first, second] < 2 * _OPPOSITE * np.sqrt(to_first * to_second)
    to_other_groups = np.where(group[:, None] == group, np.inf, squares).min(axis=1)
    on_a_curve = between & (to_other_groups > _APART**2 * to_first)
    return count if on_a_curve.mean() >= 0.5 else 0


def _free_of_units(values: np.ndarray, space: fem.FESpace | None) -> np.ndarray:
    """Each parameter, and each field as a whole, gets a variance of one."""
    x = values[:, :: math.ceil(values.shape[1] / _MOST_COLUMNS)].astype(np.float64)
    if space is None:  # by their ranks, so that a sweep over decades is even
        x = np.column_stack([np.unique(column, return_inverse=True)[1] for column in x.T]).astype(float)
    x -= x.mean(axis=0)
    spread = np.sqrt(x.var(axis=0).sum() if space else x.var(axis=0))
    return x / np.where(spread > 0, spread, 1)
