"""Products, gradients and the loss for one chunk of samples.

Activations are flat arrays with a row of `width` samples per node; `width` is a multiple of `STEP`. Vectors run
along the samples. Weights come as blocks of `HEIGHT` rows (see `domain.blocks`), so that each value loaded serves
four outputs. An activation array has one spare row, which takes what the last block's missing rows produce.

A fine level does not fit in the cache, and its rows are read in an order that the processor cannot foresee. So block
`g` asks for `fresh[due[g]:due[g + 1]]`, the rows that the next block is the first to use.
"""

import numpy as np

from keras_minn.native.compiler import kernel
from keras_minn.native.simd import LANES, fill, fma, leak, load, prefetch, spread, store, sums, total

HEIGHT = 4
STEP = 2 * LANES
Array = np.ndarray


@kernel()
def pack(weights: Array, source: Array, packed: Array, first: int, last: int) -> None:
    """Copy the weights into their blocks. Where `source` is negative a block has no weight, and gets a zero."""
    for k in range(np.uint64(first), np.uint64(last)):  # without a branch, which would often be mispredicted
        packed[k] = weights[np.uint32(max(source[k], 0))] * np.float32(source[k] >= 0)


@kernel()
def unpack(packed: Array, places: Array, gradient: Array, first: int, last: int) -> None:
    """Add up the threads' blocked gradients, a row each, in the order of the weight vector."""
    for k in range(np.uint64(first), np.uint64(last)):
        at = np.uint32(places[k])
        value = packed[0, at]
        for thread in range(1, len(packed)):
            value += packed[thread, at]
        gradient[k] = value


@kernel()
def product(
    rows: Array,
    starts: Array,
    columns: Array,
    due: Array,
    fresh: Array,
    packed: Array,
    bias: Array,
    x: Array,
    y: Array,
    width: int,
    slope: float,
    backward: bool,
) -> None:
    """Compute `y = leaky(W x + bias)`, or `backward`, `y = (W x) * leaky'(y)`: activations then become gradients.

    `a0` to `a3` sum one vector of samples for each row of a block, and `b0` to `b3` the next vector.
    """
    slopes = fill(y, slope)
    zero = fill(y, 0)
    for g in range(len(rows)):
        r0 = rows[g, 0]
        r1 = rows[g, 1]
        r2 = rows[g, 2]
        r3 = rows[g, 3]
        for s in range(0, width, STEP):
            for k in range(due[g], due[g + 1]):
                prefetch(x, fresh[np.uint64(k)] * width + s)
            a0 = a1 = a2 = a3 = zero
            if not backward:
                a0 = spread(bias, r0)
                a1 = spread(bias, r1)
                a2 = spread(bias, r2)
                a3 = spread(bias, r3)
            b0, b1, b2, b3 = a0, a1, a2, a3
            for k in range(starts[g], starts[g + 1]):
                at = columns[np.uint64(k)] * width + s
                u = load(x, at)
                v = load(x, at + LANES)
                w = spread(packed, 4 * k)
                a0 = fma(w, u, a0)
                b0 = fma(w, v, b0)
                w = spread(packed, 4 * k + 1)
                a1 = fma(w, u, a1)
                b1 = fma(w, v, b1)
                w = spread(packed, 4 * k + 2)
                a2 = fma(w, u, a2)
                b2 = fma(w, v, b2)
                w = spread(packed, 4 * k + 3)
                a3 = fma(w, u, a3)
                b3 = fma(w, v, b3)
            for row, a, b in ((r0, a0, b0), (r1, a1, b1), (r2, a2, b2), (r3, a3, b3)):
                at = row * width + s
                store(y, at, leak(a, load(y, at) if backward else a, slopes))
                store(y, at + LANES, leak(b, load(y, at + LANES) if backward else b, slopes))


@kernel()
def weight_gradient(
    rows: Array,
    starts: Array,
    columns: Array,
    due: Array,
    fresh: Array,
    x: Array,
    upstream: Array,
    width: int,
    packed: Array,
    add: bool,
) -> None:
    """Write `upstream x'` to the blocks in `packed`, or `add` it.

    Two columns go at a time: `a0` to `a3` sum the first one's four rows over the samples, and `b0` to `b3` the other's.
    """
    zero = fill(x, 0)
    pair = np.zeros(LANES, x.dtype)
    for g in range(len(rows)):
        r0 = rows[g, 0] * width
        r1 = rows[g, 1] * width
        r2 = rows[g, 2] * width
        r3 = rows[g, 3] * width
        stop = starts[g + 1]
        coming = due[g]
        for k in range(starts[g], stop, 2):
            if coming < due[g + 1]:
                for s in range(0, width, STEP):
                    prefetch(x, fresh[np.uint64(coming)] * width + s)
                coming += 1
            c0 = columns[np.uint64(k)] * width
            c1 = columns[np.uint64(min(k + 1, stop - 1))] * width
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            for s in range(0, width, LANES):
                u = load(x, c0 + s)
                v = load(x, c1 + s)
                d = load(upstream, r0 + s)
                a0 = fma(d, u, a0)
                b0 = fma(d, v, b0)
                d = load(upstream, r1 + s)
                a1 = fma(d, u, a1)
                b1 = fma(d, v, b1)
                d = load(upstream, r2 + s)
                a2 = fma(d, u, a2)
                b2 = fma(d, v, b2)
                d = load(upstream, r3 + s)
                a3 = fma(d, u, a3)
                b3 = fma(d, v, b3)
            result = sums((a0, a1, a2, a3, b0, b1, b2, b3))
            if k + 1 < stop:
                store(packed, 4 * k, result + load(packed, 4 * k) if add else result)
            else:
                store(pair, 0, result)
                for r in range(4):
                    packed[4 * k + r] = packed[4 * k + r] + pair[r] if add else pair[r]


@kernel()
def bias_gradient(upstream: Array, width: int, gradient: Array, add: bool) -> None:
    """Write each node's sum of `upstream` over the samples to `gradient`, or `add` it. Eight nodes go at a time."""
    zero = fill(upstream, 0)
    whole = len(gradient) // LANES * LANES
    for i in range(0, whole, LANES):
        a0 = a1 = a2 = a3 = a4 = a5 = a6 = a7 = zero
        for at in range(i * width, (i + 1) * width, LANES):
            a0 = a0 + load(upstream, at)
            a1 = a1 + load(upstream, at + width)
            a2 = a2 + load(upstream, at + 2 * width)
            a3 = a3 + load(upstream, at + 3 * width)
            a4 = a4 + load(upstream, at + 4 * width)
            a5 = a5 + load(upstream, at + 5 * width)
            a6 = a6 + load(upstream, at + 6 * width)
            a7 = a7 + load(upstream, at + 7 * width)
        result = sums((a0, a1, a2, a3, a4, a5, a6, a7))
        store(gradient, i, result + load(gradient, i) if add else result)
    for i in range(whole, len(gradient)):
        a0 = zero
        for at in range(i * width, (i + 1) * width, LANES):
            a0 = a0 + load(upstream, at)
        gradient[i] = gradient[i] + total(a0) if add else total(a0)


@kernel()
def activate(y: Array, bias: Array, nodes: int, width: int, slope: float) -> None:
    """Compute `y = leaky(y + bias)`."""
    slopes = fill(y, slope)
    for i in range(nodes):
        for at in range(i * width, (i + 1) * width, LANES):
            value = load(y, at) + spread(bias, i)
            store(y, at, leak(value, value, slopes))


@kernel()
def mask(upstream: Array, y: Array, count: int, slope: float) -> None:
    """Compute `y = upstream * leaky'(y)`."""
    slopes = fill(y, slope)
    for at in range(0, count, LANES):
        store(y, at, leak(load(upstream, at), load(y, at), slopes))


@kernel()
def quadratic_loss(
    starts: Array,
    columns: Array,
    values: Array,
    needed: Array,
    target: Array,
    shares: Array,
    y: Array,
    error: Array,
    width: int,
    slope: float,
) -> float:
    """Return the sum over samples of `share * e' A e`, with `e = y - target`. `y` becomes the gradient before `leaky`.

    Rows up to `i` use the errors of the first `needed[i]` nodes, so each error is formed while it is in cache.
    """
    slopes = fill(y, slope)
    zero = fill(y, 0)
    two = fill(y, 2)
    loss, formed, partial = 0.0, 0, zero
    for i in range(len(needed)):
        for at in range(formed * width, needed[i] * width, LANES):
            store(error, at, load(y, at) - load(target, at))
        formed = needed[i]
        for s in range(0, width, STEP):
            a = b = zero
            for k in range(starts[i], starts[i + 1]):
                w = spread(values, k)
                at = columns[np.uint64(k)] * width + s
                a = fma(w, load(error, at), a)
                b = fma(w, load(error, at + LANES), b)
            a = a * load(shares, s)
            b = b * load(shares, s + LANES)
            at = i * width + s
            partial = partial + fma(a, load(error, at), b * load(error, at + LANES))
            store(y, at, leak(a * two, load(y, at), slopes))
            store(y, at + LANES, leak(b * two, load(y, at + LANES), slopes))
        if i % 8 == 7:  # short float32 sums keep the loss smooth enough for a line search
            loss = loss + total(partial)
            partial = zero
    return loss + total(partial)
