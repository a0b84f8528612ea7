"""The terms of some controls on the whole grid, packed for the kernels."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qvi.discretize.grid import Grid, Table
from qvi.discretize.income import Income
from qvi.discretize.links import Links
from qvi.discretize.terms import Dynamics
from qvi.kernels import ix, kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The columns of ``Weights.layout``. An offset of zero marks the discount rate, which comes last.
OFFSET, START, LINE_STRIDE, CANDIDATE_STRIDE, NODE_STRIDE = range(5)


class Weights(NamedTuple):
    """The tables of the bands and the rate end to end, with a row of ``layout`` for each."""

    entries: np.ndarray
    layout: np.ndarray

    def table(self, term: int) -> Table:
        _, start, *strides = self.layout[term].tolist()
        return Table(self.entries[start:], *strides)


class Tables(NamedTuple):
    weights: Weights
    #: The links that every control has, and those that differ: a row for each node, or for
    #: each control and node. None if there are none.
    shared_links: "csr_array | None"
    own_links: "csr_array | None"
    rate: np.ndarray
    reward: Income


def tabulate(dynamics: Dynamics, time: float, controls: Mapping[str, np.ndarray]) -> Tables:
    """``controls`` are flat lists, or a value for each node in the shape of ``Grid.spread``."""
    grid = dynamics.grid
    sites = grid.sites(time).offering(controls)
    bands, links, rate, reward = dynamics.terms(sites)
    matrices = [sparse_links(grid, grid.numbers(sites), part) for part in links]
    shared = [matrix for matrix in matrices if matrix.shape[0] == grid.size]
    own = [matrix for matrix in matrices if matrix.shape[0] > grid.size]
    bands = {offset: weights for offset, weights in bands.items() if weights.any()}
    return Tables(_pack(grid, bands | {0: rate}), added(*shared), added(*own), rate, reward)


def added(*matrices: "csr_array | None") -> "csr_array | None":
    given = [matrix for matrix in matrices if matrix is not None and matrix.nnz]
    if not given:
        return None
    total = sum(given[1:], given[0])
    # The kernels are compiled for these types, and converting at every search would be slow.
    total.indptr, total.indices = total.indptr.astype(np.int32), total.indices.astype(np.int32)
    return total


def _pack(grid: Grid, terms: dict[int, np.ndarray]) -> Weights:
    tables = [grid.table(weight) for weight in terms.values()]
    starts = np.cumsum([0] + [table.entries.size for table in tables])
    layout = [
        (offset, start, *table[1:])
        for offset, start, table in zip(terms, starts, tables, strict=False)
    ]
    return Weights(np.concatenate([table.entries for table in tables]), np.array(layout))


def sparse_links(grid: Grid, nodes: np.ndarray, links: Links) -> "csr_array":
    """A row for each candidate and each of these nodes, with repeated columns added up."""
    from scipy.sparse import csr_array

    columns, weights, _ = np.broadcast_arrays(*links, nodes)
    columns, weights = (np.moveaxis(array, (0, -2), (-1, 0)) for array in (columns, weights))
    kept = (weights != 0) & (columns != nodes[..., 0, :, None])
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=-1))])
    matrix = csr_array((weights[kept], columns[kept], starts), (starts.size - 1, grid.size))
    matrix.sum_duplicates()
    return matrix


def link_worth(links: "csr_array", values: np.ndarray) -> np.ndarray:
    """For each row, the sum of its weights times the rise in value along each link."""
    return _link_worth(*link_arrays(links), values)


def link_arrays(links: "csr_array | None") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each row starts, the columns and the weights; all empty if there are no links."""
    if links is None:
        return np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0)
    return links.indptr.astype(np.int64), links.indices, links.data


@kernel
def _link_worth(
    starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> np.ndarray:
    worth = np.empty(starts.size - 1)
    for row in range(worth.size):
        # Each addition waits for the one before it, so links are added in pairs.
        here, first, end = values[row % values.size], starts[row], starts[row + 1]
        odd = (end - first) % 2
        total = weights[ix(first)] * (values[ix(columns[ix(first)])] - here) if odd else 0.0
        for k in range(first + odd, end, 2):
            one = weights[ix(k)] * (values[ix(columns[ix(k)])] - here)
            total += one + weights[ix(k + 1)] * (values[ix(columns[ix(k + 1)])] - here)
        worth[row] = total
    return worth
