"""A shock as terms of the generator: links to where it lands, a rate, and a reward."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qvi.axes import Dirichlet, Discrete
from qvi.discretize.grid import Grid, Sites
from qvi.discretize.income import Income, income
from qvi.discretize.interpolation import beyond
from qvi.discretize.links import Links, landing, links_to, nonnegative
from qvi.functions import Function, end_value
from qvi.problem import Problem, sign
from qvi.shocks import Shock
from qvi.sizes import outcome_counts


class Outcomes(NamedTuple):
    """A shock's outcomes at some sites, along one more axis in front."""

    point: dict[str, Any]
    #: The rate at which each happens.
    flow: np.ndarray
    weight: np.ndarray
    targets: dict[str, np.ndarray]


class Arrivals:
    def __init__(self, problem: Problem, grid: Grid, shock: Shock) -> None:
        self.shock, self._grid, self._sign = shock, grid, sign(problem)
        #: The Dirichlet and linear ends that it may pass: the state, the side, and any payoff.
        self._ends: list[tuple[str, int, Function | None]] = []
        for name in sorted(shock.jump):
            for side, end in ((-1, grid.states[name].lower), (1, grid.states[name].upper)):
                if isinstance(end, Dirichlet):
                    self._ends.append((name, side, end_value(name, end.value, [*grid.states, "t"])))
                elif end == "linear":
                    self._ends.append((name, side, None))
        shaping = [shock.rate, shock.weight, *shock.jump.values()]
        self.weights_move = any("t" in function.names for function in shaping)
        paying = [shock.reward, *(payoff for *_, payoff in self._ends if payoff)]
        self.reward_moves = any("t" in function.names for function in paying)
        longest = max((len(grid[name]) for name in shock.jump), default=1)
        self._counts = outcome_counts(shock._laws, longest)
        #: The most links at a site.
        self.width = math.prod(self._counts) * 2 ** len(shock.jump)

    @cached_property
    def _sizes(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Every combination of the sizes, and its probability."""
        laws = self.shock._laws
        rules = [law.outcomes(n) for law, n in zip(laws.values(), self._counts, strict=True)]
        sizes = np.meshgrid(*(outcomes for outcomes, _ in rules), indexing="ij")
        chances = np.meshgrid(*(chances for _, chances in rules), indexing="ij")
        return dict(zip(laws, sizes, strict=True)), np.prod(chances, axis=0)

    def outcomes(self, sites: Sites, used: np.ndarray) -> Outcomes:
        shock, (sizes, chances), front = self.shock, self._sizes, (-1,) + (1,) * used.ndim
        rate = nonnegative(shock.rate, sites.point, used)
        point = {name: x if name == "t" else x[None] for name, x in sites.point.items()}
        point |= {name: outcomes.reshape(front) for name, outcomes in sizes.items()}
        flow = chances.reshape(front) * (rate * used)
        weight = nonnegative(shock.weight, point, flow > 0)
        goes = flow * weight > 0
        targets = {n: landing(self._grid, n, jump, point, goes) for n, jump in shock.jump.items()}
        return Outcomes(point, flow, weight, targets)

    def terms(self, sites: Sites, used: np.ndarray) -> tuple[Links, np.ndarray, Income]:
        grid, (point, flow, weight, targets) = self._grid, self.outcomes(sites, used)
        paid = [(flow, income(self.shock.reward, point, flow > 0, self._sign))] * bool(
            self.shock.reward
        )
        carried, ended = weight, np.False_
        for name, side, payoff in reversed(self._ends):  # as at a corner, the last name holds
            nodes, target = grid[name], targets[name]
            past = beyond(nodes, target) & (side * (target - nodes[0]) > 0) & ~ended
            if not past.any():
                continue
            if payoff is None:
                scale = np.maximum(target / nodes[0 if side < 0 else -1], 0)
                carried = carried * np.where(past, scale, 1)
                continue
            landed = point | {n: self._as_state(n, x) for n, x in targets.items()}
            rate = flow * weight * past
            paid.append((rate, income(payoff, landed, rate > 0, self._sign, finite=True)))
            carried, ended = carried * ~past, ended | past

        def reward(time: float) -> np.ndarray:
            parts = (np.where(rate > 0, pays(time), 0.0) * rate for rate, pays in paid)
            return sum((part.sum(axis=0) for part in parts), np.zeros((1,) * used.ndim))

        links = links_to(grid, sites.indices, targets, flow * carried)
        return links, (flow * (1 - carried)).sum(axis=0), reward

    def clamps(self, name: str, target: np.ndarray) -> np.ndarray:
        """Which landings lie past an end that says nothing of the value beyond it."""
        nodes = self._grid[name]
        past = beyond(nodes, target)
        for side in (side for other, side, _ in self._ends if other == name):
            past = past & (side * (target - nodes[0]) < 0)
        return past

    def _as_state(self, name: str, target: np.ndarray) -> np.ndarray:
        nodes = self._grid[name]
        if isinstance(self._grid.states[name], Discrete) and nodes.dtype.kind == "i":
            return np.clip(target.round(), nodes[0], nodes[-1]).astype(int)
        return target
