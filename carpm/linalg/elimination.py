"""Compiled routines that factorise a matrix as LDL' on a supernodal pattern, and that invert it there.

The pivots may have either sign. Indices are unsigned where they can be, since Numba does not vectorise a loop that
allows for negative ones. A dense buffer's rows are a `stride` apart, which is a multiple of `LANES`.
"""

import numpy as np
from numba import uint64

from carpm.base import Array
from carpm.base.compiling import compiled
from carpm.linalg.lanes import LANES, less, load, store, zeros
from carpm.linalg.supernodal import WIDEST, Supernodes

TALL = 6  # rows of a tile, which divide WIDEST and fit a processor's registers
Place = tuple[int, int]

_compiled = compiled(fastmath={"contract", "reassoc"})
_inner_kernel = compiled(fastmath={"contract", "reassoc"}, is_inner=True)


@_compiled
def factorise(pattern: Supernodes, values: Array, tallest: int) -> None:
    """Overwrite the lower triangle of M, on the factor's pattern, with D and L."""
    indptr, _, starts, bases, offsets, relative = pattern
    size, row = tallest + 2 * LANES, 0
    panel, scaled, update = _buffer(WIDEST * size), _buffer(WIDEST * size), _buffer(TALL * size)
    for s in range(len(starts) - 1):
        first, width = starts[s], starts[s + 1] - starts[s]
        length = indptr[first + 1] - indptr[first]
        height, stride = length - width, -(-length // LANES) * LANES
        if width == 1:  # as most are, and too short to be worth a dense copy
            below, scale = indptr[first] + 1, 1 / values[indptr[first]]
            for t in range(height):
                base, offset, entry = bases[row + t], offsets[row + t], values[below + t] * scale
                for q in range(t, height):
                    values[uint64(base + relative[uint64(offset + q)])] -= entry * values[uint64(below + q)]
                values[below + t] = entry
        else:
            for a in range(width):
                _eliminate(values, indptr[first + a], length, a, panel, scaled, stride)
            for t in range(height):
                for q in range((width + t) // LANES * LANES, stride if t % TALL == 0 else 0, LANES):
                    _tile(update, (q, stride), scaled, (width + t, 1, stride), panel, (q, stride), width)
                base, offset, at = bases[row + t], offsets[row + t], t % TALL * stride + width
                if relative[offset + height - 1] - relative[offset + t] == height - 1 - t:
                    _add_multiple(values, base + relative[offset + t], update, at + t, height - t, 1.0)
                else:
                    for q in range(t, height):
                        values[uint64(base + relative[uint64(offset + q)])] += update[uint64(at + q)]
        row += height


@_inner_kernel
def _eliminate(values: Array, top: int, length: int, a: int, panel: Array, scaled: Array, stride: int) -> None:
    """Finish a supernode's column a, and keep it as row a of `scaled`; and times its pivot, of `panel`."""
    at, begin = a * stride, a - a % LANES
    store(panel, at + begin, zeros())
    store(panel, at + stride - LANES, zeros())
    _copy(panel, at + a, values, top, length - a, 1.0)
    for q in range(begin, stride, LANES):
        total = load(panel, at + q)
        for b in range(a):
            total = less(total, scaled[uint64(b * stride + a)], load(panel, b * stride + q))
        store(panel, at + q, total)
    _copy(scaled, at + a, panel, at + a, length - a, 1 / panel[at + a])
    _copy(values, top, scaled, at + a, length - a, 1.0)
    values[top] = panel[at + a]


@_compiled
def invert(pattern: Supernodes, values: Array, inverse: Array, tallest: int) -> None:
    """Fill `inverse` with M⁻¹ on the factor's pattern, from the last column back (Takahashi, Fagan and Chen 1973)."""
    indptr, _, starts, bases, offsets, relative = pattern
    size, row = tallest + 2 * LANES, len(bases)
    panel, product, block = _buffer(WIDEST * size), _buffer(WIDEST * size), _buffer(size * size)
    for s in range(len(starts) - 2, -1, -1):
        first, width = starts[s], starts[s + 1] - starts[s]
        height = indptr[first + 1] - indptr[first] - width
        row, stride = row - height, -(-height // LANES) * LANES
        if width == 1:
            below, diagonal = indptr[first] + 1, 1 / values[indptr[first]]
            for t in range(height - 1, -1, -1):
                base, offset, entry = bases[row + t], offsets[row + t], values[below + t]
                total = entry * inverse[base + relative[offset + t]]
                for q in range(t + 1, height):
                    known = inverse[uint64(base + relative[uint64(offset + q)])]
                    total += known * values[uint64(below + q)]
                    inverse[uint64(below + q)] -= known * entry
                inverse[below + t] = -total
            for t in range(height):
                diagonal -= inverse[below + t] * values[below + t]
            inverse[below - 1] = diagonal
            continue
        for t in range(height):  # the block is in strips of LANES columns, each of which is then read in order
            base, offset, at = bases[row + t], offsets[row + t], t // LANES * LANES * stride + t % LANES
            for q in range(t, height):
                block[uint64(at + q * LANES)] = inverse[uint64(base + relative[uint64(offset + q)])]
        _mirror(block, stride)
        for a in range(width):
            _copy(panel, a * stride, values, indptr[first + a + 1] - height, height, 1.0)
        for q in range(0, stride, LANES):
            for a in range(0, width, TALL):
                _tile(
                    product,
                    (a * stride + q, stride),
                    panel,
                    (a * stride, stride, 1),
                    block,
                    (q * stride, np.int64(LANES)),
                    height,
                )
        for a in range(width - 1, -1, -1):
            top, end = indptr[first + a], indptr[first + a + 1]
            for q in range(top, end - height):
                inverse[q] = 0.0
            _copy(inverse, end - height, product, a * stride, height, 1.0)
            for b in range(1, width - a):
                other, length = indptr[first + a + b], end - top - b
                inverse[top + b] -= _inner(inverse, other, values, top + b, length)
                _add_multiple(inverse, top + b + 1, inverse, other + 1, length - 1, -values[top + b])
            inverse[top] = 1 / values[top] - _inner(inverse, top + 1, values, top + 1, end - top - 1)


@_inner_kernel
def _mirror(block: Array, size: int) -> None:
    """Copy the lower triangle of a block in strips to the upper."""
    for strip in range(0, size, LANES):
        for q in range(strip + 1, size):
            source, target = strip * size + q * LANES, q // LANES * LANES * size + strip * LANES + q % LANES
            for t in range(min(LANES, q - strip)):
                block[uint64(target + t * LANES)] = block[uint64(source + t)]


@_inner_kernel
def _tile(out: Array, to: Place, left: Array, at: tuple[int, int, int], right: Array, start: Place, k: int) -> None:
    """Write minus the product of TALL × k entries of `left` and k × LANES of `right`.

    Each array comes with the place of its first entry and its step down; `left` with its step across too.
    """
    first, down, across = at
    r0 = r1 = r2 = r3 = r4 = r5 = zeros()
    for j in range(k):
        lanes, place = load(right, start[0] + j * start[1]), first + j * across
        r0, r1 = less(r0, left[uint64(place)], lanes), less(r1, left[uint64(place + down)], lanes)
        r2, r3 = less(r2, left[uint64(place + 2 * down)], lanes), less(r3, left[uint64(place + 3 * down)], lanes)
        r4, r5 = less(r4, left[uint64(place + 4 * down)], lanes), less(r5, left[uint64(place + 5 * down)], lanes)
    store(out, to[0], r0)
    store(out, to[0] + to[1], r1)
    store(out, to[0] + 2 * to[1], r2)
    store(out, to[0] + 3 * to[1], r3)
    store(out, to[0] + 4 * to[1], r4)
    store(out, to[0] + 5 * to[1], r5)


@_inner_kernel
def _buffer(size: int) -> Array:
    """At least this many zeros, from the start of a cache line."""
    whole = np.zeros(size + 8)
    return whole[-np.int64(whole.ctypes.data) % 64 // 8 :]


@_inner_kernel
def _copy(target: Array, at: int, source: Array, start: int, count: int, factor: float) -> None:
    for q in range(uint64(count)):
        target[uint64(at) + q] = factor * source[uint64(start) + q]


@_inner_kernel
def _add_multiple(target: Array, at: int, source: Array, start: int, count: int, factor: float) -> None:
    for q in range(uint64(count)):
        target[uint64(at) + q] += factor * source[uint64(start) + q]


@_inner_kernel
def _inner(left: Array, at: int, right: Array, start: int, count: int) -> float:
    total = 0.0
    for q in range(uint64(count)):
        total += left[uint64(at) + q] * right[uint64(start) + q]
    return total
