"""Even designs. A new one is a Latin hypercube, and further runs go where they lower its discrepancy most."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.stats import qmc

from fem.checks import integer

from .design import RUN, Design, GivenDesign, Row, as_design, read_design
from .inputs import Input, Range, Value, inputs_of
from .section import Section, StudyFile

_MOST_OPTIMISED = 500  # runs; improving a larger hypercube takes long, and gains little
_CANDIDATES = 4  # for each further run, but no fewer than
_FEWEST_CANDIDATES = 4096
_DIGITS = 6  # of a range's width, so that the table is easy to read


def plan(study: StudyFile, count: int, seed: int = 0, *, extend: GivenDesign | None = None) -> Design:
    """Spread `count` different runs evenly over the `inputs` of a study file.

    >>> design = minn.plan({"inputs": {"ribs": {"from": 1, "to": 3, "integer": True}}}, 3)
    >>> sorted(design["ribs"])
    [1.0, 2.0, 3.0]

    An input with scatter is spread evenly over four deviations on each side of its mean.

    Args:
        study: the TOML file, or a dict with its keys.
        extend: an earlier design, as a file or as this function returns it. Its rows come first, and `count` new ones
            fill the gaps between them.

    Returns:
        The values of each input by its name: numbers, or text for a category.
    """
    file = Section.read(study)
    count = integer(count, "count", 1)
    rng = np.random.default_rng(integer(seed, "seed", 0))
    inputs = {name: each.planned for name, each in inputs_of(file).items()}
    if RUN in inputs:
        file.table("inputs").refuse(RUN, "is the name of the column that numbers the runs. Choose another.")
    if all(each.count == 1 for each in inputs.values()):
        file.refuse("inputs", "must have an input that varies, such as thickness = { from = 4, to = 10 }.")

    if extend is None:
        optimization = "random-cd" if 2 < count <= _MOST_OPTIMISED and len(inputs) > 1 else None
        shares = qmc.LatinHypercube(len(inputs), optimization=optimization, seed=rng).random(count)
        rows = _without_repeats(_rows_at(inputs, shares), [])
        missing = count - len(rows)
    else:
        rows = [{name: row[name] for name in inputs} for row in read_design(extend, inputs)]
        missing = count
    if missing:
        rows += _further_rows(inputs, rows, missing, rng)
    return as_design(rows)


def _rows_at(inputs: Mapping[str, Input], shares: np.ndarray) -> list[Row]:
    columns = []
    for each, own in zip(inputs.values(), shares.T, strict=True):
        columns.append([rounded(each, each.value(number)) for number in each.at(own)])
    return [dict(zip(inputs, cells, strict=True)) for cells in zip(*columns, strict=True)]


def rounded(each: Input, value: Value) -> Value:
    """A value of a range without the digits that are far below the range's width."""
    if not isinstance(each, Range) or isinstance(value, str):
        return value
    width = each.high - each.low
    scale = min(abs(value), width) if each.log else width
    decimals = _DIGITS - 1 - math.floor(math.log10(scale))
    return min(max(round(value, decimals), each.low), each.high)


def _without_repeats(rows: list[Row], taken: list[Row]) -> list[Row]:
    known = {tuple(row.values()) for row in taken}
    distinct = {tuple(row.values()): row for row in rows}
    return [row for values, row in distinct.items() if values not in known]


def _shares_of(inputs: Mapping[str, Input], rows: list[Row]) -> np.ndarray:
    """The rows in the unit cube. Those that lie outside it, as after a range was narrowed, are left out."""
    columns = [each.share_of(np.array([each.number(row[name]) for row in rows])) for name, each in inputs.items()]
    shares = np.column_stack(columns)
    return shares[((shares >= 0) & (shares <= 1)).all(axis=1)]


def _further_rows(inputs: Mapping[str, Input], rows: list[Row], count: int, rng: np.random.Generator) -> list[Row]:
    """Choose rows one by one. Each lowers the wrap-around discrepancy (Hickernell, 1998) of all rows most."""
    power = math.ceil(math.log2(max(_FEWEST_CANDIDATES, _CANDIDATES * (count + len(rows)))))
    candidates = _without_repeats(_rows_at(inputs, qmc.Sobol(len(inputs), seed=rng).random_base2(power)), rows)
    if len(candidates) < count:
        raise ValueError(
            f"The inputs are whole numbers or choices, and only {len(candidates) + len(rows)} different runs were "
            "found among them. Ask for fewer, or widen a range."
        )
    points = _shares_of(inputs, candidates)

    def nearness(point: np.ndarray) -> np.ndarray:
        gaps = np.abs(points - point)
        return np.prod(1.5 - gaps * (1 - gaps), axis=1)

    crowding = np.zeros(len(points))
    for point in _shares_of(inputs, rows):
        crowding += nearness(point)
    chosen = []
    for _ in range(count):
        best = int(crowding.argmin())
        chosen.append(candidates[best])
        crowding += nearness(points[best])
        crowding[best] = np.inf
    return chosen
