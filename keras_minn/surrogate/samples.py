"""What every candidate learns from: the samples, free of units, split into training and validation."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
from scipy import sparse

import fem
from fem.norms import squared_norms
from keras_minn.domain.domain import Domain
from keras_minn.networks import graph
from keras_minn.numerics.basis import MOST_MODES, Basis, projected
from keras_minn.numerics.pod import POD
from keras_minn.surrogate.splitting import held_out

_VALIDATION_SHARE = 0.12
_VALIDATION_RANGE = 16, 120  # fewer cannot tell two networks apart, and more only slow the checks
_FEWEST_RUNS = 8  # to validate on; a run's error is a mean over its steps, and so varies less
_MOST_FOR_BASES = 1000  # samples; the cost of a basis grows with their square
_BASIS_SPEED = 5e8  # multiply-adds for each second of the budget: a twentieth of it, on a slow machine
_INPUT_TOLERANCE = 1e-3  # of a field's variation; a regression learns nothing from fainter modes
_VALUES_AT_ONCE = 1_000_000  # that are copied to float64
_SHOWN_TO_DOMAIN = 64  # samples, to tell whether the outputs are periodic


@dataclass(frozen=True, eq=False)
class Plan:
    """The choices that shape the samples. A checkpoint stores them.

    Attributes:
        validation: how many samples are held back.
        basis_samples: how many give the POD bases.
        floors: positive for the input columns that enter by their logarithm.
        tolerance: the share of the outputs' variation that their basis may miss: about the rounding of float32.
    """

    validation: int
    basis_samples: int
    floors: np.ndarray
    tolerance: float = 1e-6

    @classmethod
    def of(cls, data: fem.Dataset, seconds: float) -> Self:
        least, most = _VALIDATION_RANGE
        least = least if data.times is None else _FEWEST_RUNS
        validation = min(most, max(math.ceil(_VALIDATION_SHARE * len(data)), min(least, len(data) // 3)))
        return cls(validation, min(len(data), affordable_basis(data, seconds)), np.zeros(data.inputs.shape[1]))


def affordable_basis(data: fem.Dataset, seconds: float) -> int:
    """How many samples a POD has time for. It takes three products of their number squared by their width."""
    width = data.inputs.shape[1] + data.output_parts[0].dim
    return min(_MOST_FOR_BASES, max(50, int(math.sqrt(seconds * _BASIS_SPEED / (3 * width)))))


class Samples:
    """`x` and `y` are the inputs and the one output, shifted and scaled. Errors are relative to the raw output.

    Rows are shuffled, so any leading rows are a fair sample. The first `count` train, and the rest validate.
    A row of `y` holds `steps` of `dim` values, at the `times` that all runs share; `known` says which a run has.
    Nothing here changes once it is made, and the arrays are read only.
    """

    def __init__(self, data: fem.Dataset, seed: int, plan: Plan) -> None:
        (output,) = data.output_parts
        self.parts, self.space, self.raw_inputs = data.input_parts, output.space, data.inputs
        self.steps, self.dim = output.steps, output.dim
        self.times = None if output.times is None else np.nanmax(np.atleast_2d(output.times), axis=0)
        self.components = self.space.components if self.space else self.dim
        held, rng = held_out(len(data), plan.validation, seed), np.random.default_rng(seed)
        self.rows = np.concatenate([rng.permutation(np.flatnonzero(~held)), np.flatnonzero(held)])
        self.count, self.known = len(data) - plan.validation, output.known[self.rows]
        self.validation = slice(self.count, None)
        self._take_inputs(plan)

        y = output.rows
        self.y_mean, scales = _statistics(y, self.rows[: self.count], self.components)
        self.y_scale = float(scales.max())  # one for all components, which keeps the norm
        self.y = _shifted(y, self.rows, self.y_mean, self.y_scale)

        low, high = y.min(axis=0), y.max(axis=0)
        # Solvers leave rounding on the dofs that they fix.
        noise = 4 * np.finfo(y.dtype).eps * np.maximum(np.abs(low), np.abs(high)) + 1e-10 * scales
        self.fixed = np.flatnonzero(high - low <= noise)
        self.fixed_values = np.median(y[np.ix_(self.rows[:_SHOWN_TO_DOMAIN], self.fixed)], axis=0)
        self.free = _frozen((high - low > noise).astype(np.float32))
        measure = self.space.mesh.measure if self.space else 1.0
        self.mass = sparse.csr_array(output.mass / measure)
        self.norms = _frozen(output.sizes[self.rows] / math.sqrt(measure) / self.y_scale)

    def __len__(self) -> int:
        return len(self.y)

    def with_floors(self, floors: np.ndarray) -> Self:
        """The same samples with other logarithms. They share all that concerns the outputs."""
        other = copy.copy(self)
        other._take_inputs(replace(self.plan, floors=floors))
        return other

    def _take_inputs(self, plan: Plan) -> None:
        x, rows = self.raw_inputs[self.rows], np.arange(len(self.rows))
        np.log(x, out=x, where=plan.floors > 0)
        groups = [part.space.components if part.space else part.loads or None for part in self.parts]
        parts = zip(self.parts, groups, strict=True)
        statistics = [_statistics(x[:, part.columns], rows[: self.count], group) for part, group in parts]
        mean, scale = (np.concatenate(values) for values in zip(*statistics, strict=True))
        raw: graph.Operation = graph.inputs(x.shape[1])
        self.x_graph = graph.Normalize(
            (graph.Logarithm((raw,), plan.floors) if plan.floors.any() else raw,), mean, scale
        )
        self.x, self.plan = _shifted(x, rows, mean, scale), plan
        vars(self).pop("reduction", None)

    def raw_graph(self, shares: dict[graph.Operation, float]) -> graph.Operation:
        """The raw outputs, from a weighted average of operations that give `y`."""
        total = graph.Sum(tuple(shares), self.y_scale * np.array([*shares.values()]), self.y_mean)
        return graph.Fix((total,), self.fixed, self.fixed_values) if len(self.fixed) else total

    def residual(self, row: int, prediction: np.ndarray) -> np.ndarray:
        """`(steps, dim)`, relative to that sample's norm."""
        residual = ((prediction - self.y[row]) * self.free).reshape(self.steps, -1)
        return residual * (self.known[row, :, None] / self.norms[row]).astype(residual.dtype)

    def errors(self, predictions: np.ndarray, first: int | None = None) -> np.ndarray:
        """The relative L2 errors of the validation samples, or of those from `first` on; infinite if not finite."""
        first, squares = self.count if first is None else first, []
        with np.errstate(all="ignore"):
            for block in _blocks(len(predictions), self.y.shape[1]):
                rows = range(len(predictions))[block]
                residuals = np.concatenate([self.residual(first + k, predictions[k]) for k in rows])
                squares.append(squared_norms(self.mass, residuals).reshape(len(rows), -1).sum(axis=1))
            return np.nan_to_num(np.sqrt(np.concatenate(squares)), nan=np.inf, posinf=np.inf)

    @cached_property
    def basis(self) -> Basis:
        """Of the outputs."""
        return Basis(self.mass, self.y, self.known, self.plan.basis_samples, self.plan.tolerance)

    @cached_property
    def reduction(self) -> "Reduction":
        return Reduction(self)

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.space, self.y[: min(self.count, _SHOWN_TO_DOMAIN), -self.dim :])


class Reduction:
    """The inputs as few numbers, `z = (x - centre) @ matrix`: parameters as they are, fields and histories by POD.

    `part` says which input each column of `z` comes from, and `rank` its place among that input's modes, or -1.
    """

    def __init__(self, samples: Samples) -> None:
        centres, blocks, ranks = [], [], []
        for part in samples.parts:
            x = samples.x[: samples.plan.basis_samples, part.columns]
            if part.space is None and not part.loads:
                centres.append(np.zeros(x.shape[1]))
                blocks.append(np.eye(x.shape[1]))
                ranks.append(np.full(x.shape[1], -1))
            else:
                mass = part.space and sparse.csr_array(part.space.mass_matrix / part.space.mesh.measure)
                basis = POD(mass, x, MOST_MODES, _INPUT_TOLERANCE)
                centres.append(basis.mean)
                blocks.append(basis._duals.T / np.linalg.norm(basis.deviations))
                ranks.append(np.arange(len(basis)))
        self.centre, self.matrix = np.concatenate(centres), scipy.linalg.block_diag(*blocks)
        self.rank = np.concatenate(ranks)
        self.part = np.repeat(np.arange(len(ranks)), [len(rank) for rank in ranks])
        self.z, self._source = _frozen(projected(samples.x, self.centre, self.matrix)), samples.x_graph

    def describe(self, columns: np.ndarray) -> graph.Affine:
        """What gives these columns of `z`."""
        return graph.Affine((self._source,), self.matrix[:, columns].astype(np.float32), centre=self.centre)


def _statistics(values: np.ndarray, rows: np.ndarray, groups: int | None) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a scale for each column, over these rows: its own, or that of its place in groups of so many.

    Nodes and steps share them, so that a local law reads the same everywhere.
    """
    groups, parts = groups or values.shape[1], [rows[block] for block in _blocks(len(rows), values.shape[1])]
    repeats = values.shape[1] // groups
    mean = sum(values[part].reshape(-1, groups).sum(axis=0, dtype=np.float64) for part in parts) / (len(rows) * repeats)
    blocks = (values[part].reshape(-1, groups) - mean for part in parts)
    scale = np.sqrt(sum(np.einsum("ij,ij->j", block, block) for block in blocks) / (len(rows) * repeats))
    scale = np.where(scale > 1e-12 * np.abs(mean), scale, np.where(mean != 0, np.abs(mean), scale.max() or 1.0))
    return np.tile(mean, repeats), np.tile(scale, repeats)


def _shifted(values: np.ndarray, rows: np.ndarray, mean: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    result = np.empty(values.shape, np.float32)
    for block in _blocks(*values.shape):
        result[block] = (values[rows[block]] - mean) / scale
    return _frozen(result)


def _blocks(count: int, width: int) -> Iterator[slice]:
    size = max(1, _VALUES_AT_ONCE // width)
    return (slice(start, start + size) for start in range(0, count, size))


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
