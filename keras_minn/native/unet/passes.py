"""Run a `Program` forward and backward for one sample."""

import numpy as np

from keras_minn.native.unet.algebra import Array, activate, add_rows, apply_filters, compiled, gemm, multiply, resample
from keras_minn.native.unet.program import ACTIVATE, CONVOLVE, RESAMPLE, TILE


@compiled("t iif f fff")
def forward(
    table: Array, starts: Array, columns: Array, values: Array, weights: Array, x: Array, tile: Array, zeros: Array
) -> None:
    for step in range(len(table)):
        kind, rows, _, before, after, filters, source, target, onto, kernel, bias, bias_row, stencil = table[step, :13]
        start, s0, s_row = zeros, 0, 0
        if onto >= 0:
            start, s0, s_row = x, onto, after
        elif bias >= 0:
            start, s0, s_row = weights, bias, bias_row
        size = rows * after
        if kind == ACTIVATE:
            activate(x[source : source + size], x[target : target + size])
        elif kind == RESAMPLE:
            resample(starts, columns, values, stencil, rows, x, source, after, start, s0, s_row, target)
        else:
            for first in range(0, rows, TILE):
                count = min(TILE, rows - first)
                a, a0, a_row = x, source + first * before, before
                if kind == CONVOLVE:
                    apply_filters(starts, columns, values, stencil, first, count, x, source, before, tile)
                    a, a0, a_row = tile, 0, 5 * before
                gemm(
                    a, a0, a_row, 1, weights, kernel, after, start, s0 + first * s_row, s_row,
                    x, target + first * after, count, after, filters * before,
                )  # fmt: skip


@compiled("t iif f ffff f")
def backward(
    table: Array, starts: Array, columns: Array, values: Array,
    transposed: Array, x: Array, dx: Array, tile: Array, zeros: Array, gradient: Array,
) -> None:  # fmt: skip
    """Add the sample's weight gradient to `gradient`. `dx` comes with the gradient of the last value."""
    for step in range(len(table) - 1, -1, -1):
        kind, rows, source_rows, before, after, filters, source, _, _, kernel, bias, bias_row = table[step, :12]
        stencil, d_source, d_target, add = table[step, 13:]
        start, s0, s_row = zeros, 0, 0
        if add:
            start, s0, s_row = dx, d_source, before
        if kind == ACTIVATE:
            multiply(dx, d_target, x, source, rows * after)
        elif kind == RESAMPLE:
            resample(starts, columns, values, stencil, source_rows, dx, d_target, after, start, s0, s_row, d_source)
        else:
            # The transposed filters of the upstream gradient serve both the inputs' gradient and the kernel's.
            for first in range(0, rows, TILE):
                count = min(TILE, rows - first)
                a, a0, a_row = dx, d_target + first * after, after
                if bias >= 0:
                    add_rows(dx, a0, gradient, bias + first * bias_row, bias_row, count, after)
                if kind == CONVOLVE:
                    apply_filters(starts, columns, values, stencil, first, count, dx, d_target, after, tile)
                    a, a0, a_row = tile, 0, 5 * after
                if d_source >= 0:
                    gemm(
                        a, a0, a_row, 1, transposed, kernel, before, start, s0 + first * s_row, s_row,
                        dx, d_source + first * before, count, before, filters * after,
                    )  # fmt: skip
                for k in range(filters):
                    at = kernel + k * before * after
                    gemm(
                        x, source + first * before, 1, before, a, a0 + k * after, a_row, gradient, at, after,
                        gradient, at, before, after, count,
                    )  # fmt: skip


@compiled("t ff")
def transpose(blocks: Array, weights: Array, transposed: Array) -> None:
    for block in range(len(blocks)):
        at, rows, width = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        for i in range(rows):
            for j in range(width):
                transposed[np.uint64(at + j * rows + i)] = weights[np.uint64(at + i * width + j)]
