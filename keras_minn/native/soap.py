"""SOAP (Vyas et al., 2024): Adam, run in the eigenbases of each weight matrix's gradient covariances.

A U-net's matrices are small and shared by all nodes, so the rotations cost little beside the gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from keras_minn.native.adam import descend, direction
from keras_minn.native.algebra import Array, gemm
from keras_minn.native.compiler import kernel
from keras_minn.native.program import NONE, Program
from keras_minn.native.team import aligned

_WIDEST = 128  # larger matrices get plain Adam
_MOMENTUM = 0.9
_MEMORY = 0.99  # of the second moment
_GATHER_EVERY = 2  # steps between updates of the covariances
_TURN_EVERY = 40  # steps between updates of the bases
_FIRST_TURNS = (4, 10, 20)  # steps; the first bases are arbitrary, so they are replaced early
_KEPT = 0.6  # the share of a covariance that a turn keeps: the memory of the second moment, over that many steps
_FULL_RATE_INPUTS = 32  # a matrix with more inputs learns more slowly, since their changes add up
_ADAM_COST = 8  # of updating a weight, in multiply-adds of a rotation; it only balances the threads
_SHIFT = 1e-7  # of the largest eigenvalue, which keeps the power iteration's matrix regular in float32
_LEAST_SHIFT = 1e-30  # for a covariance of zeros


class _Block(NamedTuple):
    """A matrix of weights, and the places of its two covariances and bases. Those are `NONE` for plain Adam."""

    at: int
    rows: int
    columns: int
    left: int = NONE
    right: int = NONE

    @property
    def rotated(self) -> bool:
        return self.left != NONE

    @property
    def sides(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The place and the size of the square matrices on either side."""
        return (self.left, self.rows), (self.right, self.columns)

    @property
    def cost(self) -> int:
        per_weight = self.rows + self.columns if self.rotated else _ADAM_COST
        return self.rows * self.columns * per_weight


class _Factors(NamedTuple):
    """What a block multiplies the learning rate and the weight decay by."""

    rate: float
    decay: float


@kernel("t fffff fff ff xxxxx b nn")
def _step(
    blocks: Array, rates: Array, weights: Array, gradient: Array, first: Array, second: Array,
    covariances: Array, bases: Array, inverses: Array, work: Array, zeros: Array,
    rate: float, decay: float, momentum: float, memory: float, clip: float,
    gather: bool, member: int, members: int,
) -> None:  # fmt: skip
    """Update this member's blocks. Rows of `blocks` are `_Block`s, and `rates` holds the `_Factors` of each."""
    for block in range(member, len(blocks), members):
        at, m, n, left, right = blocks[block]
        end = at + m * n
        g = gradient[at:end]
        for i in range(m * n):
            g[i] *= clip
        if left >= 0:
            if gather:
                for i in range(m):
                    for j in range(n):
                        work[np.uint64(j * m + i)] = g[np.uint64(i * n + j)]
                gemm(g, 0, n, 1, work, 0, m, covariances, left, m, covariances, left, m, m, n)
                gemm(work, 0, m, 1, g, 0, n, covariances, right, n, covariances, right, n, n, m)
            gemm(inverses, left, m, 1, g, 0, n, zeros, 0, 0, work, 0, m, n, m)
            gemm(work, 0, n, 1, bases, right, n, zeros, 0, 0, g, 0, m, n, n)
        direction(g, first[at:end], second[at:end], momentum, memory, 1, 0)
        if left >= 0:
            gemm(bases, left, m, 1, g, 0, n, zeros, 0, 0, work, 0, m, n, m)
            gemm(work, 0, n, 1, inverses, right, n, zeros, 0, 0, g, 0, m, n, n)
        descend(weights[at:end], g, rate * rates[2 * block], rate * decay * rates[2 * block + 1])


class Soap:
    """The optimiser's state for the weights of a program. Each thread of a team calls `step`, for its share."""

    def __init__(self, program: Program, members: int) -> None:
        blocks, factors, size = _divide(program)
        costliest_first = np.argsort([-block.cost for block in blocks], kind="stable")
        self._blocks = [blocks[k] for k in costliest_first]
        self._table = np.array(self._blocks)
        self._rates = np.array(factors, np.float32)[costliest_first].ravel()
        self._members = members
        self._work = [aligned(_WIDEST**2, np.float32) for _ in range(members)]
        self._zeros = aligned(_WIDEST, np.float32)
        self.state = {  # in the order of `_step`'s arguments
            "first": aligned(program.weight_count, np.float32),
            "second": aligned(program.weight_count, np.float32),
            "covariances": aligned(size, np.float32),
            "bases": aligned(size, np.float32),
            "inverses": aligned(size, np.float32),
        }
        for block in blocks:
            if block.rotated:
                for at, side in block.sides:
                    np.fill_diagonal(self._matrix("bases", at, side, side), 1)
                    np.fill_diagonal(self._matrix("inverses", at, side, side), 1)

    def step(
        self, member: int, count: int, weights: Array, gradient: Array, rate: float, decay: float, clip: float
    ) -> None:
        """Take step number `count`, from 1."""
        # Shorter memories at first do what Adam's bias correction does.
        momentum = min(_MOMENTUM, 1 - 1 / count)
        memory = min(_MEMORY, 1 - 1 / count)
        gather = count % _GATHER_EVERY == 0
        _step(
            self._table, self._rates, weights, gradient, *self.state.values(), self._work[member], self._zeros,
            rate, decay, momentum, memory, clip, gather, member, self._members,
        )  # fmt: skip
        if count % _TURN_EVERY == 0 or count in _FIRST_TURNS:
            for block in self._blocks[member :: self._members]:
                if block.rotated:
                    self._turn(block)

    def _turn(self, block: _Block) -> None:
        """Move the block's bases towards the eigenvectors, and its moments along with them."""
        left, right = (self._turn_basis(at, side) for at, side in block.sides)
        first = self._matrix("first", block.at, block.rows, block.columns)
        second = self._matrix("second", block.at, block.rows, block.columns)
        first[:] = left.T @ first @ right
        second[:] = left.T**2 @ second @ right**2

    def _turn_basis(self, at: int, side: int) -> Array:
        """Take one step of the power iteration, and return the new basis in terms of the old."""
        covariance = self._matrix("covariances", at, side, side)
        basis = self._matrix("bases", at, side, side)
        inverse = self._matrix("inverses", at, side, side)
        image = covariance @ basis
        strengths = np.einsum("ij,ij->j", basis, image)
        image += (_SHIFT * strengths.max() + _LEAST_SHIFT) * basis
        turned = np.linalg.qr(image[:, np.argsort(-strengths)]).Q
        change = inverse @ turned
        basis[:] = turned
        inverse[:] = turned.T
        covariance *= _KEPT
        return change

    def _matrix(self, name: str, at: int, rows: int, columns: int) -> Array:
        return self.state[name][at : at + rows * columns].reshape(rows, columns)


def _divide(program: Program) -> tuple[list[_Block], list[_Factors], int]:
    """Return a block for each filter's matrix and each bias, their factors, and the entries of all their bases."""
    blocks = []
    factors = []
    size = 0
    for weight in program.weights.values():
        is_kernel = weight.kind == "kernel"
        filters, rows, columns = weight.shape if is_kernel else (1, 1, math.prod(weight.shape))
        rate = min(1, (_FULL_RATE_INPUTS / rows) ** 0.5)
        decay = 0 if weight.kind == "channel" else 1
        for k in range(filters):
            block = _Block(weight.at + k * rows * columns, rows, columns)
            if is_kernel and max(rows, columns) <= _WIDEST:
                block = block._replace(left=size, right=size + rows**2)
                size += rows**2 + columns**2
            blocks.append(block)
            factors.append(_Factors(rate, decay))
    return blocks, factors, size
