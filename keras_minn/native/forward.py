"""Run a `Program` forward, a sample at a time so that its activations stay in cache."""

import numpy as np

from keras_minn.native.algebra import Array, apply_filters, gemm, rectify, resample
from keras_minn.native.compiler import kernel
from keras_minn.native.program import CONVOLVE, MOST_FILTERS, RESAMPLE, TILE


@kernel("t iif f fff")
def forward(
    table: Array, starts: Array, columns: Array, values: Array, weights: Array, x: Array, tile: Array, zeros: Array
) -> None:
    """Compute every value in `x` from the input at its start. The columns of `table` are `program.Instruction`'s."""
    for step in range(len(table)):
        kind, rows, _, before, after, source, target, onto = table[step, :8]
        filters, matrix, bias, bias_row, slopes, stencil = table[step, 8:14]
        start, s0, s_row = zeros, 0, 0
        if onto >= 0:
            start, s0, s_row = x, onto, after
        elif bias >= 0:
            start, s0, s_row = weights, bias, bias_row
        if kind == RESAMPLE:
            resample(starts, columns, values, stencil, rows, x, source, after, start, s0, s_row, target)
            continue
        for first in range(0, rows, TILE):
            count = min(TILE, rows - first)
            a = x
            a0 = source + first * before
            a_row = before
            if kind == CONVOLVE:
                apply_filters(starts, columns, values, stencil, first, count, x, source, before, tile)
                a = tile
                a0 = 0
                a_row = MOST_FILTERS * before
            gemm(
                a, a0, a_row, 1, weights, matrix, after, start, s0 + first * s_row, s_row,
                x, target + first * after, count, after, filters * before,
            )  # fmt: skip
            if slopes >= 0:
                rectify(x, target + first * after, slopes + first * after, count * after)


@kernel("t iif f fff mm nnn")
def predict(
    table: Array, starts: Array, columns: Array, values: Array, weights: Array, x: Array, tile: Array, zeros: Array,
    inputs: Array, outputs: Array, at: int, width: int, channels: int,
) -> None:  # fmt: skip
    """Fill a row of `outputs` for each row of `inputs`.

    The network's result lies `at` that place of `x`, with `width` channels of which the leading `channels` are taken.
    """
    for sample in range(len(inputs)):
        row = inputs[sample]
        out = outputs[sample]
        for i in range(len(row)):
            x[i] = row[i]
        forward(table, starts, columns, values, weights, x, tile, zeros)
        for node in range(len(out) // channels):
            for j in range(channels):
                out[np.uint64(node * channels + j)] = x[np.uint64(at + node * width + j)]
