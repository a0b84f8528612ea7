"""The explicit-impulse scheme."""

from dataclasses import dataclass

import numpy as np

from qvi.discretize.boundary import Boundary
from qvi.discretize.box import Box
from qvi.discretize.generator import Generator, no_control
from qvi.discretize.grid import Grid, Sites
from qvi.discretize.income import income
from qvi.discretize.intervals import jump_search
from qvi.discretize.interventions import Policy
from qvi.discretize.jumps import Jumps
from qvi.discretize.offers import REWARD, Offer, Offers
from qvi.discretize.terms import Dynamics
from qvi.errors import ProblemError
from qvi.functions import Coefficient, describe, naming
from qvi.problem import Problem, plain_shocks, sign
from qvi.schemes.base import Options, Scheme, Stepper
from qvi.schemes.defect import Step, audit, audit_jumps
from qvi.schemes.rows import Rows
from qvi.schemes.traps import refuse_paying_impulses
from qvi.thresholds import NOISE, SNAP


@dataclass(frozen=True)
class Explicit(Scheme):
    r"""``scheme="explicit"``: one linear solve and one search in each step.

    .. math::

        \frac{V^{n+1} - U}{\Delta t} + \hat{\mathcal{L}} U - \rho U + \hat f = 0, \qquad
        V^n = \max\Big(\max_w \{U(x + \mu^w \Delta t) + f^w \Delta t\},\; \mathcal{M}U\Big).

    Terms of the drift and the reward that name no control are :math:`\hat{\mathcal{L}}` and
    :math:`\hat f`; the others are :math:`\mu^w` and :math:`f^w`. The horizon must be finite,
    and only the drift and the reward may be controlled. Shocks belong to :math:`\hat{\mathcal{L}}`.
    At an end with ``overshoot="forbid"`` a controlled drift is :math:`\mu^w` as a whole, since the
    constraint is on the sum of its terms.
    """

    name = "explicit"
    follows_controls = True

    def check(self, problem: Problem, options: Options) -> None:
        super().check(problem, options)
        for function in (
            problem.discount,
            *problem.volatility.values(),
            *problem.correlation.values(),
            *(function for shock in plain_shocks(problem) for function in shock._functions()),
        ):
            if not function.names.isdisjoint(problem.controls):
                raise ProblemError(
                    f"{function.label} depends on a control, which the explicit scheme cannot "
                    "handle. Use scheme='penalty' or 'direct'."
                )

    def stepper(self, problem: Problem, options: Options) -> Stepper:
        return _ExplicitStepper(problem, options)


class _ExplicitStepper(Stepper):
    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        uncontrolled = problem.replace(
            controls=None,
            drift={x: _own_drift(problem, x) for x in problem.drift},
            reward=problem.reward.part(problem.controls, naming=False),
        )
        self._generator = Generator(Dynamics(uncontrolled, self.grid), {})
        self._rows, self._waiting = Rows(self._generator), Policy.waiting(self.grid.size)
        self._feet: Jumps | None = None
        self._length = 0.0
        self._diffused = self.values

    def advance(self, time: float, length: float, count: int) -> None:
        generator, interventions = self._generator, self.interventions
        generator.move_to(time)
        interventions.move_to(time)
        floor = interventions.worth(self.values)[0] if generator.boundary else None
        anchor = generator.boundary.impose(self.values, time, floor)
        self._rows.assemble(self._waiting, Step(1 / length, anchor, 0.0))
        if self._rows.system.lags.any():
            self._rows.note_payments(self.accuracy, 1 / length, anchor)
            for search in filter(None, (self._feet, interventions.jumps)):
                self.accuracy.note(search.best.landing[REWARD])
            self.accuracy.note(interventions.payoff)
            self.accuracy.follow(self.values)
        self._diffused, iterations = self._rows.solve(self.values, self.accuracy)
        self.counts.linear_iterations += iterations

        waiting = generator.boundary.impose(self._diffused, time)
        if self.problem.controls:
            waiting = np.where(generator.boundary.fixed, waiting, self._steer(time, length))
        self.values, self.choice = interventions.apply(self._diffused, waiting)
        if interventions.depends_on_time:
            refuse_paying_impulses(generator, interventions, self._diffused)

    def _steer(self, time: float, length: float) -> np.ndarray:
        """The worth of the best control, held for one step."""
        boundary, grid = self._generator.boundary, self.grid
        if self._feet is None or length != self._length:
            feet = _feet(self.problem, grid, length, boundary)
            self._feet, self._length = self._search(feet), length
        self._feet.move_to(time)
        worth = self._feet.search(self._diffused).value
        if worth.min() == -np.inf and (stuck := np.isinf(worth) & ~boundary.fixed).any():
            # Where every control oversteps a constraint, those that do so least are on offer.
            least = self._search(_feet(self.problem, grid, length, boundary, measure=True))
            least.move_to(time)
            leeway = np.where(stuck, -least.search(0 * self._diffused).value, 0.0)
            if (hopeless := np.isinf(leeway)).any():
                raise no_control(describe(grid.coordinates(int(hopeless.argmax()))))
            feet = _feet(self.problem, grid, length, boundary, leeway.reshape(grid.shape))
            self._feet = self._search(feet)
            self._feet.move_to(time)
            worth = self._feet.search(self._diffused).value
            if self._feet.depends_on_time:
                self._length = 0.0  # the leeway holds for this step alone
        return worth

    def _search(self, feet: Offers) -> Jumps:
        return jump_search(self.grid, feet, self.options.searching)

    def controls(self) -> dict[str, np.ndarray]:
        if self._feet is None:  # at the horizon, where they do not matter
            box = Box(self.problem.controls, self.grid, ~self._generator.boundary.fixed)
            return box.settings(box.middle(), slice(None), self.problem.horizon)
        return self._feet.choices(self._feet.best.choice)

    def finish(self) -> tuple[list[Rows], float]:
        refuse_paying_impulses(self._generator, self.interventions, self._diffused)
        residual = audit(self._generator, None, self._rows.step, self._diffused, self.accuracy)
        for search in filter(None, (self._feet, self.interventions.jumps)):
            residual = max(residual, audit_jumps(search, self._diffused, self.accuracy))
        return [self._rows], residual


def _constrained(problem: Problem, name: str) -> list[float]:
    """The ends at which the terms of a drift that name no control are followed with the rest."""
    axis, drift = problem.states[name], problem.drift[name]
    mixed = all(drift.part(problem.controls, steered) for steered in (True, False))
    ends = (axis.lower, axis.nodes[0]), (axis.upper, axis.nodes[-1])
    return [
        node for kind, node in ends if mixed and axis.overshoot == "forbid" and kind != "linear"
    ]


def _own_drift(problem: Problem, name: str) -> Coefficient:
    """What the linear solve takes of a drift."""
    own, ends = problem.drift[name].part(problem.controls, False), _constrained(problem, name)
    names = sorted({name, *own.names})

    def between_ends(*arguments: np.ndarray) -> np.ndarray:
        point = dict(zip(names, arguments, strict=True))
        return own(point, np.False_) * ~np.isin(point[name], ends)  # the feet check its values

    return naming(names, between_ends) if ends else own


def _feet(
    problem: Problem,
    grid: Grid,
    length: float,
    boundary: Boundary,
    leeway: np.ndarray | None = None,
    measure: bool = False,
) -> Offers:
    """Where each control carries the state in one step, and what it earns on the way.

    Args:
        leeway: By how many cells each node may overstep a constraint.
        measure: Allow every control, and charge it what it oversteps.
    """
    drift = {x: mu.part(problem.controls, naming=True) for x, mu in problem.drift.items()}
    drift = {x: mu for x, mu in drift.items() if mu}
    reward = problem.reward.part(problem.controls, naming=True)

    # A table is kept only along the states that it depends on.
    varying = [
        name if leeway is not None and np.diff(leeway, axis=k).any() else ""
        for k, name in enumerate(grid.names)
    ]

    def at(sites: Sites) -> Offer:
        point, inside = sites.point, boundary.free(sites)
        feet, weight = {name: point[name] for name in grid.names}, np.ones((1,) * inside.ndim)
        overstep = 0 * weight
        for name, mu in drift.items():
            axis, here = problem.states[name], point[name]
            foot = here + length * mu(point, inside)
            if ends := _constrained(problem, name):
                own = problem.drift[name].part(problem.controls, naming=False)
                foot = foot + length * own(point, inside) * np.isin(here, ends)
            for kind, (end, inner), side in (
                (axis.lower, axis.nodes[:2], -1),
                (axis.upper, axis.nodes[:-3:-1], 1),
            ):
                if kind == "frozen" and axis.overshoot != "forbid":
                    foot = np.where(here == end, end, foot)
                if kind == "linear" and (past := side * (foot - end) > 0).any():
                    weight = weight * np.where(past, np.maximum(foot / end, 0), 1)
                elif kind != "linear" and axis.overshoot == "forbid":
                    past = np.maximum(side * (foot - end) - NOISE * abs(end), 0)
                    overstep = overstep + past / abs(end - inner)
                    foot = np.where((here == end) & (kind == "frozen"), end, foot)
            feet[name] = foot
        limit = 0.0 if leeway is None else leeway[tuple(sites.indices.get(n, 0) for n in varying)]
        allowed = (overstep <= limit * (1 + SNAP) + SNAP) | measure
        earned = income(reward, point, allowed & inside, sign(problem))
        if measure:
            charge = lambda time: np.where(earned(time) > -np.inf, -overstep, -np.inf)
            return Offer(feet, weight, allowed, charge)
        return Offer(feet, weight, allowed, lambda time: length * earned(time))

    followed = (problem.drift[x] if _constrained(problem, x) else mu for x, mu in drift.items())
    moves = any("t" in mu.names for mu in followed)
    return Offers(problem.controls, at, drift, moves, "t" in reward.names)
