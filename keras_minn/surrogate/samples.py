"""What every candidate learns from: the samples, free of units, split into training and validation."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
from scipy import sparse

import fem
from fem.norms import norms
from keras_minn.domain.domain import Domain
from keras_minn.networks import graph
from keras_minn.numerics.pod import POD
from keras_minn.surrogate.splitting import held_out

_VALIDATION_SHARE = 0.12
_VALIDATION_RANGE = 16, 120  # fewer cannot tell two networks apart, and more only slow the checks
_MOST_FOR_BASES = 1000  # samples; the cost of a basis grows with their square
_BASIS_SPEED = 5e8  # multiply-adds for each second of the budget: a twentieth of it, on a slow machine
_MOST_MODES = 500
_INPUT_TOLERANCE = 1e-3  # of a field's variation; a regression learns nothing from fainter modes
_AT_ONCE = 64  # samples that are copied to float64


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
        validation = min(most, max(math.ceil(_VALIDATION_SHARE * len(data)), min(least, len(data) // 3)))
        return cls(validation, min(len(data), affordable_basis(data, seconds)), np.zeros(data.inputs.shape[1]))


def affordable_basis(data: fem.Dataset, seconds: float) -> int:
    """How many samples a POD has time for. It takes three products of their number squared by their width."""
    width = data.inputs.shape[1] + data.outputs.shape[1]
    return min(_MOST_FOR_BASES, max(50, int(math.sqrt(seconds * _BASIS_SPEED / (3 * width)))))


class Samples:
    """`x` and `y` are the inputs and outputs, shifted and scaled. Errors are relative to the raw outputs.

    Rows are shuffled, so any leading rows are a fair sample. The first `count` train, and the rest validate.
    Nothing here changes once it is made, and the arrays are read only.
    """

    def __init__(self, data: fem.Dataset, seed: int, plan: Plan) -> None:
        self.parts, self.space, self.raw_inputs = data.input_parts, data.output_space, data.inputs
        held, rng = held_out(len(data), plan.validation, seed), np.random.default_rng(seed)
        self.rows = np.concatenate([rng.permutation(np.flatnonzero(~held)), np.flatnonzero(held)])
        self.count = len(data) - plan.validation
        self.validation = slice(self.count, None)
        self._take_inputs(plan)

        y = data.outputs[self.rows]
        self.y_mean, scales = _statistics(y[: self.count], self.space)
        self.y_scale = float(scales.max())  # one for all components, which keeps the norm
        self.y = _shifted(y, self.y_mean, self.y_scale)

        low, high = y.min(axis=0), y.max(axis=0)
        # Solvers leave rounding on the dofs that they fix.
        noise = 4 * np.finfo(y.dtype).eps * np.maximum(np.abs(low), np.abs(high)) + 1e-10 * scales
        self.fixed = np.flatnonzero(high - low <= noise)
        self.fixed_values = np.median(y[:, self.fixed], axis=0)
        self.free = _frozen((high - low > noise).astype(np.float32))
        self.mass = unit_mass(self.space)
        self.norms = _frozen(norms(self.mass, y) / self.y_scale)

    def __len__(self) -> int:
        return len(self.y)

    def with_floors(self, floors: np.ndarray) -> Self:
        """The same samples with other logarithms. They share all that concerns the outputs."""
        other = copy.copy(self)
        other._take_inputs(replace(self.plan, floors=floors))
        return other

    def _take_inputs(self, plan: Plan) -> None:
        x = self.raw_inputs[self.rows]
        np.log(x, out=x, where=plan.floors > 0)
        statistics = [_statistics(x[: self.count, part.columns], part.space) for part in self.parts]
        mean, scale = (np.concatenate(values) for values in zip(*statistics, strict=True))
        raw: graph.Operation = graph.Input((), x.shape[1])
        self.x_graph = graph.Normalize(
            (graph.Logarithm((raw,), plan.floors) if plan.floors.any() else raw,), mean, scale
        )
        self.x, self.plan = _shifted(x, mean, scale), plan
        vars(self).pop("reduction", None)

    def raw_graph(self, shares: dict[graph.Operation, float]) -> graph.Operation:
        """The raw outputs, from a weighted average of operations that give `y`."""
        total = graph.Sum(tuple(shares), self.y_scale * np.array([*shares.values()]), self.y_mean)
        return graph.Fix((total,), self.fixed, self.fixed_values) if len(self.fixed) else total

    def residuals(self, predictions: np.ndarray) -> np.ndarray:
        """Of predictions for the validation samples, relative to each sample's norm."""
        return (predictions - self.y[self.validation]) * self.free / self.norms[self.validation, None]

    def errors(self, predictions: np.ndarray) -> np.ndarray:
        """The relative L2 error of each validation sample; infinite if its prediction is not finite."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(norms(self.mass, self.residuals(predictions)), nan=np.inf, posinf=np.inf)

    @cached_property
    def basis(self) -> POD:
        """Of the outputs."""
        return POD(self.mass, self.y[: self.plan.basis_samples], _MOST_MODES, self.plan.tolerance)

    @cached_property
    def coefficients(self) -> np.ndarray:
        return _product(self.y, self.basis.mean, self.basis._duals.T)

    @cached_property
    def reduction(self) -> "Reduction":
        return Reduction(self)

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.space, self.y[: min(self.count, _AT_ONCE)])


class Reduction:
    """The inputs as few numbers, `z = (x - centre) @ matrix`: parameters as they are, fields by their POD.

    `part` says which input each column of `z` comes from, and `rank` its place among that field's modes, or -1.
    """

    def __init__(self, samples: Samples) -> None:
        centres, blocks, ranks = [], [], []
        for part in samples.parts:
            x = samples.x[: samples.plan.basis_samples, part.columns]
            if part.space is None:
                centres.append(np.zeros(x.shape[1]))
                blocks.append(np.eye(x.shape[1]))
                ranks.append(np.full(x.shape[1], -1))
            else:
                basis = POD(unit_mass(part.space), x, _MOST_MODES, _INPUT_TOLERANCE)
                centres.append(basis.mean)
                blocks.append(basis._duals.T / np.linalg.norm(basis.deviations))
                ranks.append(np.arange(len(basis)))
        self.centre, self.matrix = np.concatenate(centres), scipy.linalg.block_diag(*blocks)
        self.rank = np.concatenate(ranks)
        self.part = np.repeat(np.arange(len(ranks)), [len(rank) for rank in ranks])
        self.z, self._source = _product(samples.x, self.centre, self.matrix), samples.x_graph

    def describe(self, columns: np.ndarray) -> graph.Affine:
        """What gives these columns of `z`."""
        return graph.Affine((self._source,), self.matrix[:, columns].astype(np.float32), centre=self.centre)


def unit_mass(space: fem.FESpace) -> sparse.csr_array:
    """The mass matrix, as if the domain had measure one."""
    return sparse.csr_array(space.mass_matrix / space.mesh.measure)


def _statistics(values: np.ndarray, space: fem.FESpace | None) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a scale for each column: its own for a parameter, its component's for a field.

    Nodes share them, so that a local law reads the same everywhere.
    """
    groups = values.shape[1] if space is None else space.components
    means = values.mean(axis=0, dtype=np.float64).reshape(-1, groups)
    mean = means.mean(axis=0)
    blocks = (values[at : at + _AT_ONCE].reshape(-1, groups) - mean for at in range(0, len(values), _AT_ONCE))
    scale = np.sqrt(sum(np.einsum("ij,ij->j", block, block) for block in blocks) / (len(values) * len(means)))
    scale = np.where(scale > 1e-12 * np.abs(mean), scale, np.where(mean != 0, np.abs(mean), scale.max() or 1.0))
    return np.tile(mean, len(means)), np.tile(scale, len(means))


def _shifted(values: np.ndarray, mean: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    result = np.empty(values.shape, np.float32)
    for at in range(0, len(values), _AT_ONCE):
        result[at : at + _AT_ONCE] = (values[at : at + _AT_ONCE] - mean) / scale
    return _frozen(result)


def _product(values: np.ndarray, centre: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`(values - centre) @ matrix` in float64, without a float64 copy of all the values."""
    starts = range(0, len(values), 4 * _AT_ONCE)
    return _frozen(np.concatenate([(values[at : at + 4 * _AT_ONCE] - centre) @ matrix for at in starts]))


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
