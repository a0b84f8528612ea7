"""The inner loops of the linear solver: residuals, Gauss-Seidel over lines, and multigrid."""

import numpy as np

from qvi.bellman.system import (
    FIRM,
    LOWER,
    OUTSIDE,
    SUM,
    UPPER,
    System,
    factor_line,
    substitute,
)
from qvi.kernels import ZERO, from_bits, ix, kernel, to_bits
from qvi.thresholds import LAST_BITS, STORED, UNDISCOUNTED


@kernel
def sweep(system: System, rhs: np.ndarray, x: np.ndarray, begin: int, end: int) -> None:
    """Solve the lines from ``begin`` up or down to ``end``, both included, each in its turn.

    An empty ``rhs`` stands for zero.
    """
    _, factors, bands, offsets, _, (counts, linked, starts, ends, columns, weights) = system
    length = x.size // counts.size
    work = np.empty(length)
    for turn in range(abs(end - begin) + 1):
        line = begin + turn if end > begin else begin - turn
        first = line * length
        for j in range(length):
            work[j] = rhs[ix(first + j)] if rhs.size else 0.0
        for band in range(offsets.size):
            source = first + offsets[band]
            for j in range(max(0, -source), min(length, x.size - source)):
                work[ix(j)] += bands[band, ix(first + j)] * x[ix(source + j)]
        for row in range(first, first + counts[line]):
            at = linked[ix(row)]
            total = work[ix(at)]
            for k in range(starts[ix(first + at)], ends[ix(first + at)], 2):
                one = weights[ix(k)] * x[ix(columns[ix(k)])]
                total += one + weights[ix(k + 1)] * x[ix(columns[ix(k + 1)])]
            work[ix(at)] = total
        substitute(factors, first, length, work, 0, x)


@kernel
def _line_residual(
    system: System, rhs: np.ndarray, x: np.ndarray, line: int, result: np.ndarray, flux: np.ndarray
) -> None:
    """In differences, so that rounding goes with ``flux``, the sum of their sizes."""
    rows, _, bands, offsets, _, (counts, linked, starts, ends, columns, weights) = system
    length = result.size
    first = line * length
    for j in range(length):
        i = ix(first + j)
        result[j], flux[j] = (rhs[i] if rhs.size else 0.0) - rows[SUM, i] * x[i], 0.0
    for band in range(-2, offsets.size):
        source = first + (offsets[band] if band >= 0 else 2 * band + 3)
        entries = bands[band] if band >= 0 else rows[LOWER if band == -2 else UPPER]
        for j in range(max(0, -source), min(length, x.size - source)):
            term = entries[ix(first + j)] * (x[ix(source + j)] - x[ix(first + j)])
            result[ix(j)] += term
            flux[ix(j)] += abs(term)
    for row in range(first, first + counts[line]):
        at = ix(linked[ix(row)])
        here, total, size = x[ix(first) + at], 0.0, 0.0
        for k in range(starts[ix(first) + at], ends[ix(first) + at], 2):
            one = weights[ix(k)] * (x[ix(columns[ix(k)])] - here)
            other = weights[ix(k + 1)] * (x[ix(columns[ix(k + 1)])] - here)
            total, size = total + (one + other), size + (abs(one) + abs(other))
        result[at] += total
        flux[at] += size


@kernel
def judge(
    system: System, rhs: np.ndarray, x: np.ndarray, tolerance: float, floor: float, kept: np.ndarray
) -> float:
    """The largest ratio of a row's residual to what is allowed it.

    A residual within ``tolerance`` of the right side and of the row sum times the solution is a
    relative change of that much in the rewards and the discount. The inverse is nonnegative, so
    the error is at most ``tolerance`` times the value of the sizes of those rewards.

    ``kept`` gets three rows: the residual, what is allowed, and the size of the unknowns. If it
    is empty, the lines that a forward sweep leaves solved are passed over.
    """
    rows, lags = system.rows, system.lags
    length, worst = x.size // lags.size, 0
    residual, size, allowed = np.empty(length), np.empty(length), np.empty(length)
    for line in range(lags.size):
        if kept.size == 0 and not lags[line]:
            continue
        _line_residual(system, rhs, x, line, residual, size)
        first = line * length
        for j in range(length):
            i = ix(first + j)
            own = abs(rows[SUM, i]) + rows[FIRM, i]
            diagonal = own + abs(rows[LOWER, i] + rows[UPPER, i] + rows[OUTSIDE, i])
            size[j] = abs(x[i]) + floor + size[j] / diagonal
            stored, most = LAST_BITS * diagonal, STORED * tolerance * own
            rate = tolerance * own + (stored if stored < most else most) + UNDISCOUNTED * diagonal
            allowed[j] = tolerance * abs(rhs[i]) + rate * size[j]
        for j in range(length):
            worst = max(worst, to_bits(abs(residual[j] / allowed[j])))
        for j in range(length if kept.size else 0):
            i = ix(first + j)
            kept[0, i], kept[1, i], kept[2, i] = residual[j], allowed[j], size[j]
    return from_bits(worst)


@kernel
def residual_of(system: System, rhs: np.ndarray, x: np.ndarray) -> np.ndarray:
    length = x.size // system.lags.size
    result, flux = np.empty(x.size), np.empty(length)
    for line in range(system.lags.size):
        _line_residual(system, rhs, x, line, result[line * length : (line + 1) * length], flux)
    return result


@kernel
def relax(
    system: System, coarse: System, levels: np.ndarray, rhs: np.ndarray, x: np.ndarray
) -> None:
    """What follows a forward sweep: a V-cycle over any coarser ``levels``, and a sweep back.

    Each level merges pairs of lines of the one before; ``levels`` holds their first lines.
    """
    lines, depth = system.lags.size, levels.size - 1
    if depth > 0:
        length = x.size // lines
        b, e = np.zeros(levels[depth] * length), np.zeros(levels[depth] * length)
        _restrict(system, rhs, x, ZERO, lines, b, ZERO)
        for k in range(depth):
            sweep(coarse, b, e, levels[k], levels[k + 1] - 1)
            if k < depth - 1:
                _restrict(coarse, b, e, levels[k], levels[k + 1], b, levels[k + 1])
        for k in range(depth - 2, -1, -1):
            _prolong(coarse, e, levels[k], levels[k + 1], e, levels[k + 1])
            sweep(coarse, b, e, levels[k + 1] - 1, levels[k])
        _prolong(system, x, ZERO, lines, e, ZERO)
    sweep(system, rhs, x, lines - 1, ZERO)


@kernel
def _restrict(
    system: System, rhs: np.ndarray, x: np.ndarray, begin: int, end: int, b: np.ndarray, to: int
) -> None:
    rows, length = system.rows, x.size // system.lags.size
    residual, flux = np.empty(length), np.empty(length)
    for line in range(begin, end):
        _line_residual(system, rhs, x, line, residual, flux)
        first, target = line * length, (to + (line - begin) // 2) * length
        for j in range(length):
            b[ix(target + j)] += 0.0 if rows[FIRM, ix(first + j)] else residual[j]


@kernel
def _prolong(system: System, x: np.ndarray, begin: int, end: int, e: np.ndarray, at: int) -> None:
    rows, length = system.rows, x.size // system.lags.size
    for line in range(begin, end):
        first, source = line * length, (at + (line - begin) // 2) * length
        for j in range(length):
            x[ix(first + j)] += 0.0 if rows[FIRM, ix(first + j)] else e[ix(source + j)]


@kernel
def merge_lines(fine: System, begin: int, end: int, coarse: System, to: int) -> None:
    """Add up the rows of each pair of lines, for a correction that is the same on both.

    Rows that intervene get no correction, so a weight towards one, like a link, acts as a
    discount. Adding rows doubles the diffusion across the lines, which is then undone.
    """
    rows, bands, offsets = fine.rows, fine.bands, fine.offsets
    merged, merged_bands, size = coarse.rows, coarse.bands, fine.rows.shape[1]
    length = size // fine.lags.size
    # The weights by line (before, own, after) and by node (before, own, after).
    block, sums = np.empty((3, 3, length)), np.empty(length)
    for pair in range((end - begin + 1) // 2):
        block[:], sums[:], target = 0.0, 0.0, (to + pair) * length
        for j in range(length):
            merged[FIRM, ix(target + j)] = 1.0
        for line in range(begin + 2 * pair, min(end, begin + 2 * pair + 2)):
            first = line * length
            for j in range(length):
                i = ix(first + j)
                sums[j] += 0.0 if rows[FIRM, i] else rows[SUM, i] + rows[OUTSIDE, i]
                merged[FIRM, ix(target + j)] *= 1.0 if rows[FIRM, i] else 0.0
            for band in range(-2, offsets.size):
                offset = offsets[band] if band >= 0 else 2 * band + 3
                entries = bands[band] if band >= 0 else rows[LOWER if band == -2 else UPPER]
                across = (offset + 1) // length
                a, b = (line + across - begin) // 2 - pair + 1, offset - across * length + 1
                counted = 1.0 if band >= 0 else 0.0
                for j in range(max(0, -first - offset), min(length, size - first - offset)):
                    weight = 0.0 if rows[FIRM, ix(first + j)] else entries[ix(first + j)]
                    free = 0.0 if rows[FIRM, ix(first + j + offset)] else 1.0
                    block[a, b, ix(j)] += weight * free
                    sums[ix(j)] += weight * (1 - free - counted)
        for j in range(length):
            before = block[0, 0, j] + block[0, 1, j] + block[0, 2, j]
            after = block[2, 0, j] + block[2, 1, j] + block[2, 2, j]
            doubled = max(min(before, after), 0.0) / 2
            block[0, 1, j] -= doubled
            block[2, 1, j] -= doubled
            i = ix(target + j)
            merged[OUTSIDE, i] = before + after - 2 * doubled
            merged[LOWER, i], merged[UPPER, i] = block[1, 0, j], block[1, 2, j]
            merged[SUM, i] = 1.0 if merged[FIRM, i] else sums[j]
        for band in range(offsets.size):
            across = (offsets[band] + 1) // length
            for j in range(length):
                weight = block[across + 1, offsets[band] - across * length + 1, j]
                merged_bands[band, ix(target + j)] = weight
        factor_line(merged, coarse.factors, target, length, 0, length)
