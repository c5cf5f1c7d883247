"""Products on flat float32 arrays. Rows are channels of one node, and their length is a multiple of 16."""

import numpy as np

from keras_minn.native.compiler import kernel
from keras_minn.native.simd import fill, fma, inverse_root, load, spread, store

Array = np.ndarray


@kernel("fnnn fnn fnn fn nnn")
def gemm(
    a: Array, a0: int, a_row: int, a_step: int,
    b: Array, b0: int, b_row: int,
    start: Array, s0: int, s_row: int,
    c: Array, c0: int,
    m: int, n: int, depth: int,
) -> None:  # fmt: skip
    """Compute `c = start + a @ b`, of shape `(m, n)`. Each matrix is an array, an offset and strides.

    Four rows by 16 columns of the result stay in registers: `p0` to `p3` hold the first eight columns of each row,
    and `q0` to `q3` the other eight.
    """
    whole = m - m % 4
    for i in range(0, whole, 4):
        for j in range(0, n, 16):
            at = s0 + i * s_row + j
            p0 = load(start, at)
            q0 = load(start, at + 8)
            p1 = load(start, at + s_row)
            q1 = load(start, at + s_row + 8)
            p2 = load(start, at + 2 * s_row)
            q2 = load(start, at + 2 * s_row + 8)
            p3 = load(start, at + 3 * s_row)
            q3 = load(start, at + 3 * s_row + 8)
            left = a0 + i * a_row
            right = b0 + j
            for _ in range(depth):
                u = load(b, right)
                v = load(b, right + 8)
                w = spread(a, left)
                p0 = fma(w, u, p0)
                q0 = fma(w, v, q0)
                w = spread(a, left + a_row)
                p1 = fma(w, u, p1)
                q1 = fma(w, v, q1)
                w = spread(a, left + 2 * a_row)
                p2 = fma(w, u, p2)
                q2 = fma(w, v, q2)
                w = spread(a, left + 3 * a_row)
                p3 = fma(w, u, p3)
                q3 = fma(w, v, q3)
                left = left + a_step
                right = right + b_row
            at = c0 + i * n + j
            store(c, at, p0)
            store(c, at + 8, q0)
            store(c, at + n, p1)
            store(c, at + n + 8, q1)
            store(c, at + 2 * n, p2)
            store(c, at + 2 * n + 8, q2)
            store(c, at + 3 * n, p3)
            store(c, at + 3 * n + 8, q3)
    for i in range(whole, m):
        for j in range(0, n, 16):
            p0 = load(start, s0 + i * s_row + j)
            q0 = load(start, s0 + i * s_row + j + 8)
            for k in range(depth):
                w = spread(a, a0 + i * a_row + k * a_step)
                right = b0 + k * b_row + j
                p0 = fma(w, load(b, right), p0)
                q0 = fma(w, load(b, right + 8), q0)
            store(c, c0 + i * n + j, p0)
            store(c, c0 + i * n + j + 8, q0)


@kernel("iif nnn fnn f")
def apply_filters(
    starts: Array, columns: Array, values: Array,
    row: int, first: int, count: int,
    x: Array, x0: int, width: int,
    tile: Array,
) -> None:  # fmt: skip
    """Fill a row of `tile` for each of `count` nodes from `first`: its own channels, then those of four filters.

    The stencil starts at `row` of the compressed rows. `p0` to `p3` sum eight channels for each filter, and `q0` to
    `q3` the next eight.
    """
    zero = fill(x, 0)
    for i in range(count):
        begin = starts[np.uint64(row + first + i)]
        end = starts[np.uint64(row + first + i + 1)]
        for j in range(0, width, 16):
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = zero
            for k in range(begin, end):
                at = x0 + columns[np.uint64(k)] * width + j
                u = load(x, at)
                v = load(x, at + 8)
                w = spread(values, 4 * k)
                p0 = fma(w, u, p0)
                q0 = fma(w, v, q0)
                w = spread(values, 4 * k + 1)
                p1 = fma(w, u, p1)
                q1 = fma(w, v, q1)
                w = spread(values, 4 * k + 2)
                p2 = fma(w, u, p2)
                q2 = fma(w, v, q2)
                w = spread(values, 4 * k + 3)
                p3 = fma(w, u, p3)
                q3 = fma(w, v, q3)
            at = 5 * width * i + j
            own = x0 + (first + i) * width + j
            store(tile, at, load(x, own))
            store(tile, at + 8, load(x, own + 8))
            store(tile, at + width, p0)
            store(tile, at + width + 8, q0)
            store(tile, at + 2 * width, p1)
            store(tile, at + 2 * width + 8, q1)
            store(tile, at + 3 * width, p2)
            store(tile, at + 3 * width + 8, q2)
            store(tile, at + 4 * width, p3)
            store(tile, at + 4 * width + 8, q3)


@kernel("iif nn fnn fnn n")
def resample(
    starts: Array, columns: Array, values: Array,
    row: int, count: int,
    x: Array, x0: int, width: int,
    start: Array, s0: int, s_row: int,
    y0: int,
) -> None:  # fmt: skip
    """Compute `x[y0:] = start + S @ x[x0:]`, with the first filter of a stencil as `S`."""
    for i in range(count):
        begin = starts[np.uint64(row + i)]
        end = starts[np.uint64(row + i + 1)]
        for j in range(0, width, 16):
            p = load(start, s0 + i * s_row + j)
            q = load(start, s0 + i * s_row + j + 8)
            for k in range(begin, end):
                w = spread(values, 4 * k)
                at = x0 + columns[np.uint64(k)] * width + j
                p = fma(w, load(x, at), p)
                q = fma(w, load(x, at + 8), q)
            store(x, y0 + i * width + j, p)
            store(x, y0 + i * width + j + 8, q)


@kernel("f nnn")
def rectify(x: Array, at: int, slopes: int, count: int) -> None:
    """Apply `x (1 + x / sqrt(1 + x^2)) / 2` in place, to `count` values from `at` on.

    The derivatives go to `x[slopes:]`, unless `slopes` is `at`.
    """
    one = fill(x, 1)
    half = fill(x, 0.5)
    for i in range(0, count, 8):
        value = load(x, at + i)
        root = inverse_root(fma(value, value, one))
        sine = half * value * root
        store(x, at + i, value * (half + sine))
        if slopes != at:
            store(x, slopes + i, fma(sine, root * root, half + sine))
