"""Run a `Program` backward for one sample."""

import numpy as np

from keras_minn.native.algebra import Array, apply_filters, gemm, resample
from keras_minn.native.compiler import kernel
from keras_minn.native.program import CONVOLVE, MOST_FILTERS, RESAMPLE, TILE
from keras_minn.native.simd import load, store


@kernel("fn fn n")
def multiply(a: Array, a0: int, b: Array, b0: int, count: int) -> None:
    """Multiply `count` values of `a` by those of `b`, in place."""
    for at in range(0, count, 8):
        store(a, a0 + at, load(a, a0 + at) * load(b, b0 + at))


@kernel("fn fnn nn")
def add_rows(x: Array, x0: int, y: Array, y0: int, y_row: int, count: int, width: int) -> None:
    """Add the rows of `x` to those of `y`, or all to one if `y_row` is 0."""
    for i in range(count):
        for j in range(0, width, 8):
            at = y0 + i * y_row + j
            store(y, at, load(y, at) + load(x, x0 + i * width + j))


@kernel("t iif f ffff f")
def backward(
    table: Array, starts: Array, columns: Array, values: Array,
    transposed: Array, x: Array, dx: Array, tile: Array, zeros: Array, gradient: Array,
) -> None:  # fmt: skip
    """Add the sample's weight gradient to `gradient`. `dx` comes with the gradient of the last value.

    The columns of `table` are the fields of `program.Instruction`.
    """
    for step in range(len(table) - 1, -1, -1):
        kind, rows, source_rows, before, after, source = table[step, :6]
        filters, matrix, bias, bias_row, slopes, _, stencil, d_source, d_target, add = table[step, 8:]
        start, s0, s_row = zeros, 0, 0
        if add:
            start, s0, s_row = dx, d_source, before
        if slopes >= 0:
            multiply(dx, d_target, x, slopes, rows * after)
        if kind == RESAMPLE:
            resample(starts, columns, values, stencil, source_rows, dx, d_target, after, start, s0, s_row, d_source)
        else:
            # The transposed filters of the upstream gradient serve both the inputs' gradient and the kernel's.
            for first in range(0, rows, TILE):
                count = min(TILE, rows - first)
                a = dx
                a0 = d_target + first * after
                a_row = after
                if bias >= 0:
                    add_rows(dx, a0, gradient, bias + first * bias_row, bias_row, count, after)
                if kind == CONVOLVE:
                    apply_filters(starts, columns, values, stencil, first, count, dx, d_target, after, tile)
                    a = tile
                    a0 = 0
                    a_row = MOST_FILTERS * after
                if d_source >= 0:
                    gemm(
                        a, a0, a_row, 1, transposed, matrix, before, start, s0 + first * s_row, s_row,
                        dx, d_source + first * before, count, before, filters * after,
                    )  # fmt: skip
                for k in range(filters):
                    at = matrix + k * before * after
                    gemm(
                        x, source + first * before, 1, before, a, a0 + k * after, a_row, gradient, at, after,
                        gradient, at, before, after, count,
                    )  # fmt: skip


@kernel("t ff")
def transpose(blocks: Array, weights: Array, transposed: Array) -> None:
    """Transpose each matrix of `weights`. A row of `blocks` gives the place, the height and the width of one."""
    for block in range(len(blocks)):
        at = blocks[block, 0]
        rows = blocks[block, 1]
        width = blocks[block, 2]
        for i in range(rows):
            for j in range(width):
                transposed[np.uint64(at + j * rows + i)] = weights[np.uint64(at + i * width + j)]
