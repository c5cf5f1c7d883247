"""The passes that L-BFGS makes over its stored vectors.

They are bound by memory bandwidth. So for a float32 model each vector is stored as 16-bit integers, with one
scale per `BLOCK` values, which halves both time and memory. Sums run in float32 within a block and in float64
across blocks. Every vector here is padded to whole blocks, and a thread works on the blocks `first` to `last`.
"""

import numpy as np

from keras_minn.native.compiler import kernel
from keras_minn.native.simd import LANES, fill, fma, load, store, total

BLOCK = 4096
_WITHOUT_SIGN = 0x7FFFFFFF  # masks the bits of a float32's magnitude
_LEAST_SCALE = 1e-37  # its inverse is still a float32
Array = np.ndarray


@kernel()
def keep(
    new: Array, old: Array, stored: Array, scales: Array, kept: Array, steps: float, first: int, last: int
) -> None:
    """Store `new - old`, rounded to `steps` levels each side of zero unless that is 0. `kept` gets what was stored."""
    for b in range(first, last):
        part = slice(b * BLOCK, (b + 1) * BLOCK)
        new_block = new[part]
        old_block = old[part]
        out = stored[part]
        value = kept[part]
        for i in range(BLOCK):
            value[i] = new_block[i] - old_block[i]
        if steps == 0:
            scales[b] = 1
            for i in range(BLOCK):
                out[i] = value[i]
            continue
        # The bits of a positive float order like integers, whose maximum LLVM vectorises.
        bits = value.view(np.int32)
        largest = np.int32(0)
        for i in range(len(bits)):
            largest = max(largest, np.int32(bits[i] & _WITHOUT_SIGN))
        scale = np.float32(np.maximum(np.int32(largest).view(np.float32) / steps, _LEAST_SCALE))
        inverse = np.float32(1) / scale
        scales[b] = scale
        for i in range(BLOCK):
            level = np.rint(value[i] * inverse)
            out[i] = level
            value[i] = level * scale


@kernel()
def project(stored: Array, scales: Array, slots: Array, g: Array, y: Array, first: int, last: int) -> Array:
    """Return `[s.g, s.y, y.g, y.y]` for the stored pair `(s, y)` in each slot. The second factors are the arguments.

    `a0` to `a3` sum these four over every other vector, and `b0` to `b3` over those between.
    """
    result = np.zeros((len(slots), 4))
    zero = fill(g, 0)
    for b in range(first, last):
        for n, slot in enumerate(slots):
            s_row = stored[2 * slot]
            y_row = stored[2 * slot + 1]
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            for at in range(b * BLOCK, (b + 1) * BLOCK, 2 * LANES):
                u = load(s_row, at)
                v = load(y_row, at)
                p = load(g, at)
                q = load(y, at)
                a0 = fma(u, p, a0)
                a1 = fma(u, q, a1)
                a2 = fma(v, p, a2)
                a3 = fma(v, q, a3)
                to = at + LANES
                u = load(s_row, to)
                v = load(y_row, to)
                p = load(g, to)
                q = load(y, to)
                b0 = fma(u, p, b0)
                b1 = fma(u, q, b1)
                b2 = fma(v, p, b2)
                b3 = fma(v, q, b3)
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
    """Compute `out = gain g + sum(factors[n, 0] s + factors[n, 1] y)` over the slots."""
    for b in range(first, last):
        for at in range(b * BLOCK, (b + 1) * BLOCK, LANES):
            store(out, at, load(g, at) * fill(g, gain))
        for n, slot in enumerate(slots):
            s_row = stored[2 * slot]
            y_row = stored[2 * slot + 1]
            p = fill(g, factors[n, 0] * scales[2 * slot, b])
            q = fill(g, factors[n, 1] * scales[2 * slot + 1, b])
            for at in range(b * BLOCK, (b + 1) * BLOCK, LANES):
                with_y = fma(q, load(y_row, at), load(out, at))
                store(out, at, fma(p, load(s_row, at), with_y))


@kernel()
def dot(a: Array, b: Array, first: int, last: int) -> float:
    """Return the dot product, summed in float64 throughout, since the line search compares these."""
    s0 = s1 = s2 = s3 = 0.0
    for i in range(np.uint64(first * BLOCK), np.uint64(last * BLOCK), np.uint64(4)):
        s0 += np.float64(a[i]) * b[i]
        s1 += np.float64(a[i + np.uint64(1)]) * b[i + np.uint64(1)]
        s2 += np.float64(a[i + np.uint64(2)]) * b[i + np.uint64(2)]
        s3 += np.float64(a[i + np.uint64(3)]) * b[i + np.uint64(3)]
    return (s0 + s1) + (s2 + s3)


@kernel()
def advance(x: Array, direction: Array, step: float, out: Array, first: int, last: int) -> None:
    """Compute `out = x + step * direction`."""
    for at in range(first * BLOCK, last * BLOCK, LANES):
        store(out, at, fma(load(direction, at), fill(x, step), load(x, at)))
