"""Timestepping, and the steady state, for the schemes that use policy iteration."""

import math
from dataclasses import replace

import numpy as np

from qvi.axes import Axis, Discrete
from qvi.bellman.iteration import policy_iteration
from qvi.discretize.interpolation import interpolate
from qvi.discretize.intervals import control_search
from qvi.discretize.offers import NONE
from qvi.discretize.terms import Dynamics
from qvi.errors import ConvergenceError, ProblemError
from qvi.problem import Problem, with_axes
from qvi.schemes.base import Options, Stepper
from qvi.schemes.equation import Equation
from qvi.schemes.rows import Rows
from qvi.thresholds import TINY_PENALTY

STEPPINGS = ("euler", "bdf2", "crank-nicolson")

#: The steady state of a grid with no more nodes than this on any axis starts from zero.
_COARSEST = 20

_LONGEST_PRINTED_STEP = 1.25

_NOT_MONOTONE = (
    " If it is large already, use stepping='euler': with correlations the other steppings are not "
    "monotone, and where cells are far from square the iteration may never settle."
)


class ImplicitStepper(Stepper):
    """Solves an :class:`Equation` at each step, by direct control unless ``coupling`` says not."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        scaling: float | None = None,
        safeguard: bool = True,
        coarse_start: bool = True,
    ) -> None:
        super().__init__(problem, options)
        dynamics = Dynamics(problem, self.grid, monotone=options.stepping == "euler")
        generator = control_search(dynamics, options.skip)
        self.equation = Equation(generator, self.interventions, self.accuracy)
        self._scaling, self._safeguard, self._coarse_start = scaling, safeguard, coarse_start
        self.papers_steps = has_papers_steps(problem, options.refine)
        #: Steps since the horizon or a date, and the values and length of the last one.
        self._smooth_steps, self._earlier, self._last_length = 0, self.values, 0.0

    def coupling(self, length: float) -> tuple[float, float]:
        """The equation's (epsilon, scaling) for a step of some length."""
        epsilon = 0.01 * length**2 if self.papers_steps else self.tiny_penalty(length)
        return 0.0, float(self._scaling or 1 / epsilon)

    def tiny_penalty(self, length: float) -> float:
        return TINY_PENALTY * (length if length < np.inf else 1 / self.equation.generator.pace())

    def advance(self, time: float, length: float, count: int) -> None:
        if length == np.inf:
            if self._coarse_start and self._gains_by_a_coarse_start():
                self._start_from_coarser_grid()
            self._solve(0.0, 0.0, np.zeros(self.grid.size), length)
            return
        values, stepping = self.values, self.options.stepping
        if self._smooth_steps >= 1 and self.equation.linear_iterations > 2:
            trend = length / self._last_length * (values - self._earlier)
            self.equation.forecast = values + trend
        if stepping == "bdf2" and self._smooth_steps >= 1:
            ratio = length / self._last_length
            anchor = values + ratio**2 / (1 + 2 * ratio) * (values - self._earlier)
            self._solve(time, (1 + 2 * ratio) / (1 + ratio) / length, anchor, length)
        elif stepping == "crank-nicolson" and self._smooth_steps >= 2:
            generated = self.equation.search(values)[0]
            self._solve(time, 2 / length, values + length / 2 * generated, length)
        elif stepping == "crank-nicolson":  # Rannacher's start damps the kinks
            for half in (time + length / 2, time):
                self._solve(half, 2 / length, self.values, length)
        else:
            self._solve(time, 1 / length, values, length)
        self._smooth_steps += 1
        self._earlier, self._last_length = values, length

    def apply_date(self, time: float) -> None:
        super().apply_date(time)
        self._smooth_steps = 0

    def controls(self) -> dict[str, np.ndarray]:
        return self.equation.generator.controls()

    def finish(self) -> tuple[list[Rows], float]:
        return [self.equation.rows], self.equation.residual(self._solved)

    def _solve(self, time: float, mass: float, anchor: np.ndarray, length: float) -> None:
        equation, options, counts = self.equation, self.options, self.counts
        start = self._move_to(time, mass, anchor)
        equation.couple(*self.coupling(length))
        equation.linear_iterations = 0
        if equation.is_linear and mass > 0:
            equation.take_stock(self.values)
            self.values, iterations = equation.evaluate(self.values), 1
        else:
            observe = None if mass else lambda _: options.tick(1)
            compact = self.problem.correlation and options.stepping != "euler"
            self.values, iterations = policy_iteration(
                equation, start, options.tolerance, options.max_iterations,
                self._safeguard, observe, _NOT_MONOTONE if compact else "",
            )  # fmt: skip
        self._solved, self.choice = self.values, equation.policy.choice
        counts.policy_iterations += iterations
        counts.most_policy_iterations = max(counts.most_policy_iterations, iterations)
        counts.linear_iterations += equation.linear_iterations

    def _move_to(self, time: float, mass: float, anchor: np.ndarray) -> np.ndarray:
        """Set up the step's equation, and give the guess to start from.

        Where intervening has become a little dearer, the last values would have the first
        policy wait everywhere, and the region would be found again a node at a time. So
        they are lowered by as much.
        """
        interventions, acting = self.interventions, self.equation.policy.choice != NONE
        if not (interventions.depends_on_time and acting.any()):
            self.equation.move_to(time, mass, anchor)
            return self.values
        before = interventions.worth(self.values)[0][acting]
        self.equation.move_to(time, mass, anchor)
        after, start = interventions.worth(self.values)[0][acting], self.values.copy()
        with np.errstate(invalid="ignore"):
            start[acting] += np.minimum(np.nan_to_num(after - before, neginf=0), 0)
        return start

    def _gains_by_a_coarse_start(self) -> bool:
        if self.equation.generator.dynamics.box.intervals and not self.interventions:
            return self.grid.size > 2000  # below that, a search costs the same on any grid
        return not self.equation.is_linear

    def _start_from_coarser_grid(self) -> None:
        """Policy iteration moves a free boundary by about a node at a time, so start close."""
        problem = _coarsened(self.problem)
        if math.prod(map(len, problem.states.values())) == self.grid.size:
            return
        coarse = type(self)(problem, replace(self.options, quiet=True), self._scaling)
        try:
            coarse.advance(0.0, np.inf, 1)
        except (ProblemError, ConvergenceError):
            return  # if the fault is real, this grid will report it in its own coordinates
        names, point = coarse.grid.names, self.grid.point(0.0)
        axes, values = [coarse.grid[n] for n in names], coarse.values.reshape(coarse.grid.shape)
        self.values = self.grid.flat(interpolate(axes, values, [point[n] for n in names]))


def has_papers_steps(problem: Problem, refined: int) -> bool:
    """0.01 Δt² is not a time, so it serves only for steps no longer than the papers' own."""
    return problem.horizon / (problem.timesteps or 1) * 2**refined <= _LONGEST_PRINTED_STEP


def _coarsened(problem: Problem) -> Problem:
    """The problem with every other node of its long axes left out."""

    def thin(axis: Axis) -> Axis:
        if len(axis) <= _COARSEST or isinstance(axis, Discrete):
            return axis
        return replace(axis, nodes=np.union1d(axis.nodes[::2], axis.nodes[-1:]))

    return with_axes(problem, thin)
