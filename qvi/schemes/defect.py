r"""How far some values are from solving a step's equations, and the final check of a solve.

With :math:`R` the residual of waiting, every scheme's step reads
:math:`\max(R,\; \mathcal{M}V - V + \epsilon R) = 0`. The matrices have nonnegative inverses, so a
small defect in each row bounds the error: it is the same as changing that row's rewards by as much.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qvi.discretize.generator import Generator, Moves
from qvi.discretize.interventions import Interventions
from qvi.discretize.jumps import Jumps
from qvi.discretize.offers import REWARD, Best
from qvi.errors import ConvergenceError, StartAgain
from qvi.functions import describe
from qvi.kernels import ix, kernel
from qvi.threads import over_range
from qvi.thresholds import LAST_BITS, NOISE, Accuracy


class Step(NamedTuple):
    """The terms of a step's equations that are not the generator's; see ``rows``."""

    mass: float
    anchor: np.ndarray
    epsilon: float


def excess(
    generator: Generator,
    step: Step,
    values: np.ndarray,
    generated: np.ndarray,
    best: Best,
    payoff: np.ndarray,
    accuracy: Accuracy,
    thorough: bool = False,
) -> tuple[float, int, float]:
    """The largest ratio of a defect to what is allowed it, its node, and the relative residual.

    Unless ``thorough``, only whether the ratio exceeds 1 can be relied on.
    """
    limits = accuracy.tolerance, accuracy.linear, accuracy.tie, accuracy.floor, accuracy.steps
    found = over_range(
        _excess, values.size, 4 * values.size,
        values, step, generator.boundary.fixed, generated, generator.moves,
        best.value, best.landing, payoff, limits, thorough,
    )  # fmt: skip
    ratio, node, _ = max(found)
    return ratio, node, max(residual for *_, residual in found)


def audit(
    generator: Generator,
    interventions: Interventions | None,
    step: Step,
    values: np.ndarray,
    accuracy: Accuracy,
) -> float:
    """The residual at time 0, from every candidate evaluated afresh in plain NumPy.

    It shares neither tables, nor skipping, nor matrices with the solver.
    """
    best = interventions.every_jump(values) if interventions else Best.nothing(values.size)
    payoff = interventions.payoff if interventions else best.value
    generated = generator.every_control(values)
    ratio, node, residual = excess(generator, step, values, generated, best, payoff, accuracy, True)
    # The two evaluations round differently.
    if not ratio <= 2:
        raise FailedCheck(generator.grid.coordinates(node), residual)
    return residual


def audit_jumps(jumps: Jumps, values: np.ndarray, accuracy: Accuracy) -> float:
    """As ``audit``, for a search whose winners are simply taken."""
    found, plain = jumps.search(values), jumps.every_jump(values)
    nodes = np.flatnonzero(found.value != plain)
    size = abs(values[nodes]) + abs(found.landing[REWARD, nodes]) + accuracy.floor
    ours, theirs = (np.maximum(worth[nodes], -1e300) for worth in (found.value, plain))
    gaps = abs(ours - theirs) / (size + np.minimum(abs(ours), abs(theirs)))
    if not (worst := float(gaps.max(initial=0))) <= max(accuracy.tolerance, accuracy.tie):
        raise FailedCheck(jumps.grid.coordinates(nodes[gaps.argmax()]), worst)
    return worst


class FailedCheck(StartAgain):
    """The final check failed. If skipping was not the cause, the solve ends in ``error``."""

    def __init__(self, point: Mapping[str, float], residual: float) -> None:
        super().__init__(skip=False)
        self.error = ConvergenceError(
            f"The equations are not solved at {describe(point)}: evaluated afresh, their relative "
            f"residual is {residual:.2g}. See that every function works element by element, and "
            "gives the same result each time that it is called."
        )


@kernel
def _excess(
    start: int,
    end: int,
    values: np.ndarray,
    step: Step,
    fixed: np.ndarray,
    generated: np.ndarray,
    moves: Moves,
    jump_value: np.ndarray,
    landing: np.ndarray,
    payoff: np.ndarray,
    limits: tuple[float, float, float, float, int],
    thorough: bool,
) -> tuple[float, int, float]:
    mass, anchor, epsilon = step
    weights, offsets, reward, _, starts, columns, links = moves
    tolerance, linear, tie, floor, steps = limits
    worst, where, residual, last = 0.0, 0, 0.0, offsets.size - 1
    for node in range(start, end):
        i = ix(node)
        v, m, rate, paid = values[i], mass, weights[last, i], reward[i]
        waiting = m * (anchor[i] - v) + generated[i]
        if fixed[i]:
            m, rate, paid = mass if mass > 0 else 1.0, 0.0, 0.0
            waiting = m * (anchor[i] - v)
        worth = max(payoff[i], jump_value[i])
        acting = worth - v + epsilon * waiting
        # These terms do not change when a constant is added to the value.
        terms = abs(m * (anchor[i] - v)) + abs(paid - rate * v)
        size = abs(v) + floor
        given = m * abs(anchor[i]) + abs(paid)
        may_wait = tolerance * terms + 4 * linear * (given + abs(m + rate) * size)
        may_act = tie * size + epsilon * may_wait
        holds = (waiting >= -may_wait) | (acting >= -may_act)
        if holds & (waiting <= may_wait) & (acting <= may_act) & (not thorough):
            continue

        diagonal, spread, pinned, sides, least = m + abs(rate), 0.0, 0.0, 0, np.inf
        for term in range(0 if fixed[i] else last):
            if weights[term, i]:
                diagonal += abs(weights[term, i])
                k = node + offsets[term]
                spread += abs(weights[term, i] * values[k])
                beside = mass * (anchor[k] - values[k]) + generated[k]
                # A neighbour that loses more by waiting than this node gains will go on
                # intervening, so it holds the error down as a discount would.
                if 0 < waiting < -beside and not fixed[k]:
                    pinned += max(weights[term, i], 0.0)
                if abs(offsets[term]) == 1 and 2 * beside < waiting:
                    sides, least = sides + 1, min(least, max(weights[term, i], 0.0))
        if sides == 2 and waiting > 0:  # a lone defect is spread over the reach of the diffusion
            pinned = max(pinned, 2 * np.sqrt(mass * least))
        if starts.size and not fixed[i]:
            for k in range(starts[node], starts[node + 1]):
                diagonal += links[k]
                spread += links[k] * abs(values[columns[k]])
        noise = NOISE * (diagonal * size + spread + given)
        if diagonal > 0:
            size += spread / diagonal
        given += abs(m + rate) * size
        may_wait += noise + 4 * linear * given
        if mass > 0:  # the most that the value could vary over the horizon, at this rate
            may_wait += tolerance * pinned * min(size, steps * terms / mass)
        cost = abs(landing[REWARD, i]) if jump_value[i] > payoff[i] else 0.0
        stake = size + cost + (abs(worth) if worth > -np.inf else 0.0)
        one_move = terms / (mass or diagonal) if diagonal > 0 else 0.0
        may_act = tie * stake + tolerance * (cost + one_move) + epsilon * may_wait
        ratio = abs(max(waiting / (may_wait + 1e-300), acting / may_act))
        if not ratio <= worst:
            worst, where = ratio if ratio == ratio else np.inf, node
            if worst > 1 and not thorough:
                break
        waiting = (
            np.sign(waiting)
            * max(abs(waiting) - noise, 0.0)
            / (given + pinned * size + noise + 1e-300)
        )
        acting = np.sign(acting) * max(abs(acting) - LAST_BITS * stake - epsilon * noise, 0.0)
        residual = max(residual, abs(max(waiting, acting / stake)))
    return worst, where, residual
