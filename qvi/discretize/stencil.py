r"""The finite-difference stencil.

The generator at a node is :math:`\sum_k a_k (V_k - V)` over its neighbours. It is monotone if
every weight :math:`a_k \ge 0`. The drift is differenced centrally where that keeps the weights
nonnegative, and upwind elsewhere. A correlation uses the two diagonal neighbours that give it a
positive weight (Ieda's seven-point stencil), at the expense of the axes. Where the axes cannot
afford that, the node is *strained*: it takes a ``wide`` stencil, or keeps its negative weights.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qvi.discretize.grid import Grid, Sites
from qvi.discretize.links import Links
from qvi.discretize.wide import Pairs, wide_stencil
from qvi.errors import ProblemError
from qvi.functions import Point, first_where, place
from qvi.problem import Problem
from qvi.thresholds import NOISE, SNAP, TWINS

Side = tuple[str, int]


class _Geometry(NamedTuple):
    """For each node of an axis and each side: what turns coefficients into weights."""

    spacing: np.ndarray
    #: The weight of a unit of variance, and of a unit of drift differenced upwind.
    diffusion: np.ndarray
    upwind: np.ndarray
    #: The weight of a unit of drift differenced centrally, which is zero at the ends.
    central: np.ndarray
    #: The growth rate of a unit of drift at a linear end.
    growth: np.ndarray


class Stencil:
    def __init__(self, problem: Problem, grid: Grid, monotone: bool) -> None:
        self._problem, self._grid, self._monotone = problem, grid, monotone
        self._strides = dict(zip(grid.names, grid.strides, strict=True))
        moving = [n for n in grid.names if problem.drift.get(n) or problem.volatility.get(n)]
        self._axes = {name: _geometry(grid, name) for name in moving}

    def at(
        self, sites: Sites, used: np.ndarray
    ) -> tuple[dict[int, np.ndarray], list[Links], np.ndarray]:
        """The bands, any links, and the discount less the growth that a linear end stands for."""
        problem, (index, point) = self._problem, sites
        zero = np.zeros((1,) * used.ndim)
        volatility = {name: function(point, used) for name, function in problem.volatility.items()}
        variance = {name: sigma**2 for name, sigma in volatility.items()}
        bands: dict[int, np.ndarray] = {}
        lent: dict[Side, np.ndarray] = {}
        links, strained = [], None
        if pairs := self._correlations(sites, used, volatility):
            bands, lent = self._diagonals(index, pairs, volatility)
            strained = used & self._strained(index, variance, lent)
            if not strained.any():
                strained = None
            elif len(pairs) > 1:
                _require_consistent(pairs, point, strained)
            if strained is not None and self._monotone:
                wide, variance = wide_stencil(self._grid, index, pairs, volatility, strained)
                compact = {pair: rho * ~strained for pair, rho in pairs.items()}
                bands, lent = self._diagonals(index, compact, volatility)
                links, strained = [wide], None

        rate = problem.discount(point, used)
        for name, geometry in self._axes.items():
            k = index[name]
            mu = problem.drift[name](point, used) if name in problem.drift else zero
            lean = mu * geometry.central[k]
            diffusion = [variance.get(name, zero) * side[k] for side in geometry.diffusion]
            left = [
                d - lent[name, s] if (name, s) in lent else d
                for d, s in zip(diffusion, (-1, 1), strict=True)
            ]
            room = left
            if strained is not None:  # monotonicity is lost anyway, so only the drift decides
                room = [np.where(strained, *both) for both in zip(diffusion, left, strict=True)]
            is_central = (room[0] - lean >= -SNAP * diffusion[0]) & (geometry.central[k] > 0)
            is_central &= room[1] + lean >= -SNAP * diffusion[1]
            for side, base, upwind in zip((-1, 1), left, geometry.upwind, strict=True):
                weight = base + np.where(
                    is_central, side * lean, np.maximum(side * mu, 0) * upwind[k]
                )
                least = 0.0 if strained is None else np.where(strained, -np.inf, 0.0)
                bands[side * self._strides[name]] = np.maximum(weight, least)
            if geometry.growth.any():
                growth = mu * geometry.growth[k]
                rate = np.where(abs(rate - growth) > NOISE * abs(growth), rate - growth, 0.0)
        return bands, links, rate

    def _correlations(
        self, sites: Sites, used: np.ndarray, volatility: Mapping[str, np.ndarray]
    ) -> Pairs:
        """Zero where either state does not diffuse, as at its ends."""
        pairs = {}
        for pair, function in self._problem.correlation.items():
            values = function(sites.point, used)
            if (bad := (np.abs(values) > 1) & used).any():
                raise ProblemError(
                    f"{function.label} is {first_where(bad, values):g} at "
                    f"{place(bad, sites.point)}. A correlation lies in [-1, 1]."
                )
            if all(name in volatility and name in self._axes for name in pair):
                for name in pair:
                    inside = self._axes[name].central[sites.indices[name]] > 0
                    values = values * (inside & (volatility[name] != 0))
                pairs[pair] = values
        return {pair: values for pair, values in pairs.items() if values.any()}

    def _diagonals(
        self, index: Mapping[str, np.ndarray], pairs: Pairs, volatility: Mapping[str, np.ndarray]
    ) -> tuple[dict[int, np.ndarray], dict[Side, np.ndarray]]:
        """The diagonal bands, and the weight that each side of each axis lends them."""
        bands: dict[int, np.ndarray] = {}
        lent: dict[Side, np.ndarray] = {}
        for (x, y), correlation in pairs.items():
            covariance = correlation * volatility[x] * volatility[y]
            for i, j in itertools.product((-1, 1), repeat=2):
                area = self._axes[x].spacing[int(i > 0)][index[x]]
                area = area * self._axes[y].spacing[int(j > 0)][index[y]]
                weight = np.maximum(i * j * covariance, 0) / (2 * area)
                offset = i * self._strides[x] + j * self._strides[y]
                bands[offset] = bands.get(offset, 0) + weight
                for side in ((x, i), (y, j)):
                    lent[side] = lent.get(side, 0) + weight
        return bands, lent

    def _strained(
        self,
        index: Mapping[str, np.ndarray],
        variance: Mapping[str, np.ndarray],
        lent: Mapping[Side, np.ndarray],
    ) -> np.ndarray:
        """Where Ieda's condition (7) fails, in the milder form that upwinding allows."""
        strained = np.zeros((), bool)
        for (name, side), weight in lent.items():
            diffusion = variance[name] * self._axes[name].diffusion[int(side > 0)][index[name]]
            strained = strained | (weight > diffusion * (1 + SNAP))
        return strained


def _geometry(grid: Grid, name: str) -> _Geometry:
    axis, gaps = grid.states[name], _gaps(grid[name])
    spacing = np.array([np.concatenate([gaps[:1], gaps]), np.concatenate([gaps, gaps[-1:]])])
    central, growth = 1 / spacing.sum(axis=0), np.zeros(len(axis))
    central[[0, -1]] = 0
    diffusion, upwind = central / spacing, (central > 0) / spacing
    # At each end only the weight on the inner side is left, and the boundary sets it.
    for end, inner, boundary in ((0, 1, axis.lower), (-1, 0, axis.upper)):
        if boundary in ("inward", "reflecting"):
            upwind[inner, end] = 1 / gaps[end]
        if boundary == "reflecting":
            diffusion[inner, end] = 1 / gaps[end] ** 2
        if boundary == "linear":
            growth[end] = 1 / axis.nodes[end]
    return _Geometry(spacing, diffusion, upwind, central, growth)


def _gaps(nodes: np.ndarray) -> np.ndarray:
    """The cells' widths, with nodes that are almost on top of each other held apart."""
    gaps = np.diff(nodes)
    if gaps.min() >= TWINS * gaps.max():
        return gaps
    # A grid may begin with a tiny cell on purpose, so there the nodes must differ by rounding.
    ends = [gaps.max() * (gaps[k] < SNAP * abs(nodes[k])) for k in (0, -1)]
    # Refinement splits a tiny cell into several, so look past those of its own size.
    wide = gaps > TWINS * np.maximum(abs(nodes[1:]), abs(nodes[:-1]))
    wide &= ~(_below_a_cliff(gaps) & _below_a_cliff(gaps[::-1])[::-1])  # as twins at zero are
    places = np.arange(gaps.size)
    last = np.maximum.accumulate(np.where(wide, places, -1))
    following = np.minimum.accumulate(np.where(wide, places, gaps.size)[::-1])[::-1]
    around = np.concatenate([[ends[0]] * 2, gaps, [ends[1]] * 2])
    before = np.max([around[:-4], around[1:-3], around[last + 2]], axis=0)
    after = np.max([around[3:-1], around[4:], around[following + 2]], axis=0)
    return np.maximum(gaps, TWINS * np.minimum(before, after))


def _below_a_cliff(gaps: np.ndarray) -> np.ndarray:
    """Which cells follow a sudden fall in width by the factor ``TWINS``, and no such rise since."""
    changes = gaps[1:] < TWINS * gaps[:-1], gaps[:-1] < TWINS * gaps[1:]
    fall, rise = (np.maximum.accumulate(np.r_[0, c] * np.arange(gaps.size)) for c in changes)
    return fall > rise


def _require_consistent(pairs: Pairs, point: Point, where: np.ndarray) -> None:
    """With three states, each correlation limits the others."""
    a, b, c = (*pairs.values(), np.zeros(()))[:3]
    if (bad := (1 + 2 * a * b * c - a**2 - b**2 - c**2 < -SNAP) & where).any():
        given = ", ".join(f"{first_where(bad, rho):g} for {pair}" for pair, rho in pairs.items())
        raise ProblemError(
            f"No three Brownian motions have the correlations {given}, as at {place(bad, point)}: "
            "their matrix is not positive semidefinite."
        )
