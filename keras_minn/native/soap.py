"""SOAP (Vyas et al., 2024): Adam, run in the eigenbases of each weight matrix's gradient covariances.

A U-net's matrices are small and shared by all nodes, so the rotations cost little beside the gradient.
"""

import numpy as np

from keras_minn.native.adam import descend, direction
from keras_minn.native.algebra import Array, gemm
from keras_minn.native.compiler import kernel
from keras_minn.native.program import Program
from keras_minn.native.team import aligned

_WIDEST = 128  # larger matrices get plain Adam
_MOMENTUM, _MEMORY = 0.9, 0.99
_GATHER_EVERY = 2  # steps between updates of the covariances
_TURN_EVERY = 40  # and of the bases
_FIRST_TURNS = (4, 10, 20)  # steps; the first bases are arbitrary, so they are replaced early
_KEPT = 0.6  # of a covariance at each turn: the memory of the second moment, over that many steps


@kernel("t fffff fff ff xxxxx b nn")
def _step(
    blocks: Array, rates: Array, weights: Array, gradient: Array, first: Array, second: Array,
    covariances: Array, bases: Array, inverses: Array, work: Array, zeros: Array,
    rate: float, decay: float, momentum: float, memory: float, clip: float,
    gather: bool, member: int, members: int,
) -> None:  # fmt: skip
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
        blocks, rates, size = [], [], 0
        for weight in program.weights.values():
            filters, m, n = weight.shape if weight.kind == "kernel" else (1, 1, int(np.prod(weight.shape)))
            for k in range(filters):
                turned = weight.kind == "kernel" and max(m, n) <= _WIDEST
                blocks.append((weight.at + k * m * n, m, n, *((size, size + m * m) if turned else (-1, -1))))
                size += turned * (m * m + n * n)
                rates.append((min(1, (32 / m) ** 0.5), weight.kind != "channel"))  # factors of the rate and the decay
        order = np.argsort([-m * n * (m + n if left >= 0 else 8) for _, m, n, left, _ in blocks], kind="stable")
        self._blocks, self._rates = np.array(blocks)[order], np.array(rates, np.float32)[order].ravel()
        self._members = members
        self._work = [aligned(_WIDEST**2, np.float32) for _ in range(members)]
        self._zeros = aligned(_WIDEST, np.float32)
        self.state = {name: aligned(program.weight_count, np.float32) for name in ("first", "second")}
        self.state |= {name: aligned(size, np.float32) for name in ("covariances", "bases", "inverses")}
        for _, m, n, left, right in self._blocks[self._blocks[:, 3] >= 0]:
            for name in ("bases", "inverses"):
                for at, side in ((left, m), (right, n)):
                    np.fill_diagonal(self._matrix(name, at, side, side), 1)

    def step(
        self, member: int, count: int, weights: Array, gradient: Array, rate: float, decay: float, clip: float
    ) -> None:
        """Take step number `count`, from 1."""
        # Shorter memories at first do what Adam's bias correction does.
        momentum, memory = (min(beta, 1 - 1 / count) for beta in (_MOMENTUM, _MEMORY))
        _step(
            self._blocks, self._rates, weights, gradient, *self.state.values(), self._work[member], self._zeros,
            rate, decay, momentum, memory, clip, count % _GATHER_EVERY == 0, member, self._members,
        )  # fmt: skip
        if count % _TURN_EVERY == 0 or count in _FIRST_TURNS:
            for block in self._blocks[member :: self._members]:
                if block[3] >= 0:
                    self._turn(*block)

    def _turn(self, at: int, m: int, n: int, left: int, right: int) -> None:
        """Move the bases one power iteration towards the eigenvectors, and the moments along with them."""
        changes = []
        for place, side in ((left, m), (right, n)):
            covariance, basis, inverse = (self._matrix(name, place, side, side) for name in list(self.state)[2:])
            image = covariance @ basis
            strengths = np.einsum("ij,ij->j", basis, image)
            image += (1e-7 * strengths.max() + 1e-30) * basis
            turned = np.linalg.qr(image[:, np.argsort(-strengths)])[0]
            changes.append(inverse @ turned)
            basis[:], inverse[:] = turned, turned.T
            covariance *= _KEPT
        first, second = self._matrix("first", at, m, n), self._matrix("second", at, m, n)
        first[:] = changes[0].T @ first @ changes[1]
        second[:] = changes[0].T ** 2 @ second @ changes[1] ** 2

    def _matrix(self, name: str, at: int, m: int, n: int) -> Array:
        return self.state[name][at : at + m * n].reshape(m, n)
