"""A crowd of paths that follow a policy: the moves that make up one step of a simulation."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qvi.axes import Dirichlet, Discrete, Interval
from qvi.clocks import Clocks
from qvi.discretize.interpolation import beyond, locate
from qvi.discretize.links import nonnegative
from qvi.errors import ProblemError
from qvi.functions import Function, end_value, first_where, place
from qvi.problem import sign
from qvi.shocks import Shock
from qvi.solution import Solution

#: The most shocks that one path is followed through in one step.
_MOST_SHOCKS = 500

Length = float | np.ndarray


class Paths:
    """All the paths at one time. ``weight`` discounts a path's rewards, and is 0 once it ends.

    A path takes the decision that a solution holds at the nearest node.
    """

    def __init__(
        self,
        solution: Solution,
        start: Mapping[str, float],
        count: int,
        clocks: Clocks,
        random: np.random.Generator,
    ) -> None:
        problem = self.problem = solution.problem
        self.random, self._clocks = random, clocks
        self._discrete = {n for n, axis in problem.states.items() if isinstance(axis, Discrete)}
        self._midpoints = {name: (x[:-1] + x[1:]) / 2 for name, x in solution.grid.items()}
        self.state = {
            name: self._confined(name, np.full(count, float(start[name])), reflect=False)
            for name in problem.states
        }
        self.weight, self.total = np.ones(count), np.zeros(count)
        #: The states from which impulses have answered shocks in this step; NaN where none has.
        self._left = np.full((len(self.state), count), np.nan)
        choices = problem.impulse.choices if problem.impulse else {}
        self._decisions = {**problem.controls, **choices}
        self._bounds = {
            name: axis._bound(name, [*self.state, "t"])
            for name, axis in self._decisions.items()
            if isinstance(axis, Interval)
        }
        self._exits: list[tuple[str, float, Function]] = []
        self._constraints: list[tuple[str, float, int]] = []
        for name, axis in self.problem.states.items():
            for end, node, outward in (
                (axis.lower, axis.nodes[0], -1),
                (axis.upper, axis.nodes[-1], 1),
            ):
                if isinstance(end, Dirichlet):
                    self._exits.append((name, node, end_value(name, end.value, [*self.state, "t"])))
                elif axis.overshoot == "forbid" and end != "linear":
                    self._constraints.append((name, node, outward))

    def before(self, count: int) -> np.ndarray:
        """The states of the first paths, before any impulse since this was last called."""
        left, now = self._left[:, :count], [x[:count] for x in self.state.values()]
        before = np.where(np.isnan(left), now, left)
        left[:] = np.nan
        return before

    def intervene(self, policy: Solution, time: float) -> None:
        """Stop, jump or be absorbed."""
        if policy.intervene.any():
            nearest = self._nearest()
            stop = policy.stop[nearest]
            if (stopping := self.problem.stopping) is not None:
                payoff = stopping(self.state | {"t": time}, np.False_, -sign(self.problem) * np.inf)
                self.end(stopping, stop & np.isfinite(payoff), time)
            if (who := np.flatnonzero(policy.intervene[nearest] & ~stop & (self.weight > 0))).size:
                nodes = tuple(index[who] for index in nearest)
                self._jump(who, {name: z[nodes] for name, z in policy.choices.items()}, time)
        for name, node, value in self._exits:
            self.end(value, self.state[name] == node, time)

    def advance(self, policy: Solution, time: float, length: float) -> dict[str, Any]:
        """Earn and move for one step. Give the states and controls with which it began."""
        point = self._controlled(policy, time)
        if self._clocks.shocks:
            self._move_with_shocks(policy, point, length)
        else:
            self._move(policy, point, length)
        self._clocks.switch(self.state, self.weight > 0, length)
        return point

    def _move_with_shocks(self, policy: Solution, point: dict[str, Any], length: float) -> None:
        """Move each path as far as its next shock, and go on with those that have time left."""
        crowd, time = self, point["t"]
        who, left = np.arange(self.weight.size), np.full(self.weight.size, length)
        for _ in range(_MOST_SHOCKS):
            wait = self._clocks.wait(point, crowd.weight > 0)
            crowd._move(policy, point, np.minimum(wait, left))
            if crowd is not self:
                self.weight[who], self.total[who] = crowd.weight, crowd.total
                for name, x in crowd.state.items():
                    self.state[name][who] = x
            if not (rung := wait < left).any():
                return
            who, left = who[rung], (left - wait)[rung]
            crowd = copy.copy(self)
            crowd.weight, crowd.total = self.weight[who], self.total[who]
            crowd.state = {name: x[who] for name, x in self.state.items()}
            exposed = crowd.weight > 0
            for name, node, _value in self._exits:
                exposed &= crowd.state[name] != node
            for ring in self._clocks.ring(crowd._controlled(policy, time), exposed):
                crowd._shock(*ring)
            shocked = np.array(list(crowd.state.values()))
            crowd.intervene(policy, time)
            answered = (shocked != list(crowd.state.values())).any(axis=0)
            self._left[:, who[answered]] = shocked[:, answered]
            point = crowd._controlled(policy, time)
        count = _MOST_SHOCKS * length / (length - left.max())
        raise ProblemError(
            f"A path meets about {count:.2g} shocks in a step of {length:.3g}, and at most "
            f"{_MOST_SHOCKS} are followed. Give {math.ceil(2 * count / _MOST_SHOCKS)} times as "
            "many steps, which is slow. Fast switching needs no short step if it is a Shock.chain."
        )

    def _shock(self, shock: Shock, who: np.ndarray, point: dict[str, Any]) -> None:
        self.total[who] += self.weight[who] * shock.reward(point)
        self.weight[who] *= nonnegative(shock.weight, point, who >= 0)
        goes = self.weight[who] > 0
        targets = {name: self._landing(name, f, point, goes) for name, f in shock.jump.items()}
        landed = point | targets
        for name, target in targets.items():
            self.state[name][who] = self._confined(name, target, reflect=False)
            if name in self._discrete:
                landed[name] = self.state[name][who]
        # As in the equation, the last name holds at a corner.
        for name, node, value in sorted(self._exits, key=lambda end: end[0], reverse=True):
            if name in targets:
                past = beyond(self.problem.states[name].nodes, targets[name])
                past &= (self.state[name][who] == node) & (self.weight[who] > 0)
                if past.any():
                    self.total[who] += past * self.weight[who] * value(landed, past)
                    self.weight[who[past]] = 0

    def _landing(
        self, name: str, jump: Function, point: Mapping[str, Any], goes: np.ndarray
    ) -> np.ndarray:
        target = np.where(goes, jump(point, goes), point[name])
        nodes = self.problem.states[name].nodes
        if name in self._discrete and (between := locate(nodes, target) % 1 > 0).any():
            raise ProblemError(
                f"{jump.label} lands at {first_where(between, target):g} from "
                f"{place(between, point)}, between the values of the discrete state {name!r}. "
                "It must land on one from every point, and not only from the nodes."
            )
        return target

    def _move(self, policy: Solution, point: dict[str, Any], left: Length) -> None:
        # A path that meets a state constraint decides again there, so it spends only what it has.
        for _ in self._constraints:
            until = self._time_to_constraint(point, left)
            if np.all(until == left):
                break
            self._diffuse(point, until)
            point, left = self._controlled(policy, point["t"]), left - until
        self._diffuse(point, left)

    def end(self, payoff: Function, ending: np.ndarray, time: float) -> None:
        if (who := np.flatnonzero(ending & (self.weight > 0))).size:
            self.total[who] += self.weight[who] * payoff(self._of(who, time))
            self.weight[who] = 0

    def _jump(self, who: np.ndarray, choices: dict[str, np.ndarray], time: float) -> None:
        impulse = self.problem.impulse
        assert impulse is not None
        choices = self._feasible(choices, self._of(who, time), who >= 0)
        allowed = np.broadcast_to(impulse.allowed(self._of(who, time) | choices) != 0, who.shape)
        if (who := who[allowed]).size:
            point = self._of(who, time) | {name: z[allowed] for name, z in choices.items()}
            self.total[who] += self.weight[who] * impulse.reward(point)
            self.weight[who] *= impulse.weight(point)
            for name, jump in impulse.jump.items():
                target = self._landing(name, jump, point, self.weight[who] > 0)
                self.state[name][who] = self._confined(name, target, reflect=False)

    def _controlled(self, policy: Solution, time: float) -> dict[str, Any]:
        point = self.state | {"t": time}
        if not policy.controls:
            return point
        nearest = dict(zip(self.state, self._nearest(), strict=True))
        for name, node, _ in self._exits:  # the control at a Dirichlet end means nothing
            nodes = policy.grid[name]
            inner = (1, None) if node == nodes[0] else (None, nodes.size - 2)
            nearest[name] = nearest[name].clip(*inner)
        controls = {name: w[tuple(nearest.values())] for name, w in policy.controls.items()}
        return point | self._feasible(controls, point, self.weight > 0)

    def _feasible(
        self, decisions: dict[str, np.ndarray], point: Mapping[str, Any], used: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The controls or choices of nodes, as they can be taken at the paths' own states."""
        for name, taken in decisions.items():
            if isinstance(axis := self._decisions[name], Interval):
                decisions[name] = taken.clip(*(end(point, used) for end in self._bounds[name]))
            else:
                decisions[name] = taken.astype(axis.nodes.dtype, copy=False)
        return decisions

    def _time_to_constraint(self, point: Mapping[str, Any], left: Length) -> Length:
        """How long until the drift carries each path to a state constraint; at most ``left``."""
        for name, node, outward in self._constraints:
            if name in self.problem.drift:
                speed = outward * self.problem.drift[name](point, self.weight > 0)
                room = outward * (node - self.state[name])
                meets = (room > 0) & (speed * left > room)
                left = np.where(meets, room / np.where(meets, speed, 1), left)
        return left

    def _diffuse(self, point: Mapping[str, Any], length: Length) -> None:
        problem, alive = self.problem, self.weight > 0
        # Discounting the reward to the middle of the step removes a bias of first order.
        half = np.exp(-problem.discount(point, alive) * length / 2)
        self.total += self.weight * half * problem.reward(point, alive) * length
        self.weight *= half**2
        drifts = {name: drift(point, alive) for name, drift in problem.drift.items()}
        spreads = {n: f(point, alive) * np.sqrt(length) for n, f in problem.volatility.items()}
        moving, free, kicks = {}, {}, {}
        for (name, axis), noise in zip(
            problem.states.items(), self._noises(point, alive), strict=True
        ):
            if name in self._discrete:
                continue
            x, moving[name] = self.state[name], alive
            noise = noise * spreads.get(name, 0.0)
            for boundary, node in ((axis.lower, axis.nodes[0]), (axis.upper, axis.nodes[-1])):
                if boundary == "inward":
                    noise = noise * (x != node)
                elif boundary == "frozen":
                    moving[name] = moving[name] & (x != node)
            kicks[name] = noise
            free[name] = x + moving[name] * (drifts.get(name, 0.0) * length + noise)
        moved = {name: self._confined(name, x, reflect=True) for name, x in free.items()}
        inside = np.all([moved[name] == free[name] for name in moved], axis=0)
        self.state = self.state | moved
        # Paths that met no end are corrected by the change in the drift over the step.
        for name, drift in problem.drift.items():
            if name in moved and (movers := drift.names.intersection(moved)):
                within = moving[name] & inside
                change = within * (drift({**point, **moved}, within) - drifts[name]) * length
                if movers == {name}:
                    shift = _linearised(drifts[name] * length, kicks[name], change)
                else:
                    shift = change / 2  # Heun's
                self.state[name] = self._confined(name, moved[name] + shift, reflect=True)
        self._catch_exits(point, spreads, moving)

    def _catch_exits(
        self, point: Mapping[str, Any], spreads: Mapping[str, Any], moving: Mapping[str, Any]
    ) -> None:
        """Put on a Dirichlet end the paths that touched it within the step, by Brownian bridges."""
        for name, node, _ in self._exits:
            if name in spreads:
                distances = (point[name] - node) * (self.state[name] - node)
                luck = self.random.standard_exponential(distances.size)
                touched = moving[name] & (2 * distances < luck * spreads[name] ** 2)
                self.state[name] = np.where(touched, node, self.state[name])

    def _noises(self, point: Mapping[str, Any], alive: np.ndarray) -> list[np.ndarray | float]:
        """A standard normal for each diffusing state, correlated by Cholesky's factor."""
        problem, names = self.problem, list(self.problem.states)
        independent = [
            self.random.standard_normal(alive.size) if n in problem.volatility else 0.0
            for n in names
        ]
        given = {
            frozenset(pair): rho(point, alive)
            for pair, rho in problem.correlation.items()
            if set(pair) <= set(problem.volatility)
        }
        factor: list[list[Any]] = []
        for name in names:
            row: list[Any] = []
            for other, above in zip(names, factor, strict=False):
                rest = given.get(frozenset((name, other)), 0.0) - sum(
                    a * b for a, b in zip(row, above, strict=False)
                )
                row.append(rest / np.where(above[-1] > 1e-8, above[-1], np.inf))
            factor.append([*row, np.sqrt(np.maximum(1 - sum(a**2 for a in row), 0))])
        return [sum(a * z for a, z in zip(row, independent, strict=False)) for row in factor]

    def _confined(self, name: str, x: np.ndarray, reflect: bool) -> np.ndarray:
        axis = self.problem.states[name]
        if name in self._discrete:
            return axis.nodes[self._midpoints[name].searchsorted(x)]
        for boundary, node, keep in (
            (axis.lower, axis.nodes[0], np.maximum),
            (axis.upper, axis.nodes[-1], np.minimum),
        ):
            if boundary == "reflecting" and reflect:
                x = keep(x, 2 * node - x)
            elif boundary != "linear":
                x = keep(x, node)
        return x

    def _nearest(self) -> tuple[np.ndarray, ...]:
        return tuple(self._midpoints[n].searchsorted(x, "right") for n, x in self.state.items())

    def _of(self, who: np.ndarray, time: float) -> dict[str, Any]:
        return {name: x[who] for name, x in self.state.items()} | {"t": time}


def _linearised(push: np.ndarray, kick: np.ndarray | float, change: np.ndarray) -> np.ndarray:
    """What to add to Euler's step, ``push + kick``, if the push changes linearly over it.

    This is the step of an Ornstein-Uhlenbeck process, with Padé's approximant for the exponential.
    It agrees with Heun's to first order, and has the exact long-run variance at any length.
    """
    euler = push + kick
    slope = np.divide(change, euler, out=np.zeros_like(change), where=euler != 0)
    even = 1 + slope**2 / 12
    return (push + kick * np.sqrt(even)) / (even - slope / 2) - euler
