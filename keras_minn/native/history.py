"""The passes that L-BFGS makes over its stored vectors.

They are bound by memory bandwidth. So for a float32 model each vector is stored as 16-bit integers, with one
scale per `BLOCK` values, which halves both time and memory. Sums run in float32 within a block and in float64
across blocks. Every vector here is padded to whole blocks, and a thread works on the blocks `first` to `last`.
"""

import numpy as np

from keras_minn.native.compiler import kernel
from keras_minn.native.simd import LANES, fill, fma, load, store, total

BLOCK = 4096
Array = np.ndarray


@kernel()
def keep(
    new: Array, old: Array, stored: Array, scales: Array, kept: Array, steps: float, first: int, last: int
) -> None:
    """Store `new - old`, rounded to `steps` levels each side of zero unless that is 0. `kept` gets what was stored."""
    for b in range(first, last):
        part = slice(b * BLOCK, (b + 1) * BLOCK)
        a, c, out, value = new[part], old[part], stored[part], kept[part]
        for i in range(BLOCK):
            value[i] = a[i] - c[i]
        if steps == 0:
            scales[b] = 1
            for i in range(BLOCK):
                out[i] = value[i]
            continue
        # The bits of a positive float order like integers, whose maximum LLVM vectorises.
        bits, largest = value.view(np.int32), np.int32(0)
        for i in range(len(bits)):
            largest = max(largest, np.int32(bits[i] & 0x7FFFFFFF))
        scale = np.float32(np.maximum(np.int32(largest).view(np.float32) / steps, 1e-37))
        inverse = np.float32(1) / scale
        scales[b] = scale
        for i in range(BLOCK):
            level = np.rint(value[i] * inverse)
            out[i], value[i] = level, level * scale


@kernel()
def project(stored: Array, scales: Array, slots: Array, g: Array, y: Array, first: int, last: int) -> Array:
    """`[s.g, s.y, y.g, y.y]` for the pair of vectors in each slot."""
    result, zero = np.zeros((len(slots), 4)), fill(g, 0)
    for b in range(first, last):
        for n, slot in enumerate(slots):
            s_row, y_row = stored[2 * slot], stored[2 * slot + 1]
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            for at in range(b * BLOCK, (b + 1) * BLOCK, 2 * LANES):
                u, v, p, q = load(s_row, at), load(y_row, at), load(g, at), load(y, at)
                a0, a1, a2, a3 = fma(u, p, a0), fma(u, q, a1), fma(v, p, a2), fma(v, q, a3)
                to = at + LANES
                u, v, p, q = load(s_row, to), load(y_row, to), load(g, to), load(y, to)
                b0, b1, b2, b3 = fma(u, p, b0), fma(u, q, b1), fma(v, p, b2), fma(v, q, b3)
            result[n, 0] += total(a0 + b0) * scales[2 * slot, b]
            result[n, 1] += total(a1 + b1) * scales[2 * slot, b]
            result[n, 2] += total(a2 + b2) * scales[2 * slot + 1, b]
            result[n, 3] += total(a3 + b3) * scales[2 * slot + 1, b]
    return result


@kernel()
def combine(
    stored: Array,
    scales: Array,
    slots: Array,
    factors: Array,
    g: Array,
    gain: float,
    out: Array,
    first: int,
    last: int,
) -> None:
    """`out = gain g + sum(factors[n, 0] s + factors[n, 1] y)` over the slots."""
    for b in range(first, last):
        for at in range(b * BLOCK, (b + 1) * BLOCK, LANES):
            store(out, at, load(g, at) * fill(g, gain))
        for n, slot in enumerate(slots):
            s_row, y_row = stored[2 * slot], stored[2 * slot + 1]
            p, q = (
                fill(g, factors[n, 0] * scales[2 * slot, b]),
                fill(g, factors[n, 1] * scales[2 * slot + 1, b]),
            )
            for at in range(b * BLOCK, (b + 1) * BLOCK, LANES):
                store(out, at, fma(p, load(s_row, at), fma(q, load(y_row, at), load(out, at))))


@kernel()
def dot(a: Array, b: Array, first: int, last: int) -> float:
    """In float64 throughout, since the line search compares these."""
    s0 = s1 = s2 = s3 = 0.0
    for i in range(np.uint64(first * BLOCK), np.uint64(last * BLOCK), np.uint64(4)):
        s0 += np.float64(a[i]) * b[i]
        s1 += np.float64(a[i + np.uint64(1)]) * b[i + np.uint64(1)]
        s2 += np.float64(a[i + np.uint64(2)]) * b[i + np.uint64(2)]
        s3 += np.float64(a[i + np.uint64(3)]) * b[i + np.uint64(3)]
    return (s0 + s1) + (s2 + s3)


@kernel()
def advance(x: Array, direction: Array, step: float, out: Array, first: int, last: int) -> None:
    for at in range(first * BLOCK, last * BLOCK, LANES):
        store(out, at, fma(load(direction, at), fill(x, step), load(x, at)))
