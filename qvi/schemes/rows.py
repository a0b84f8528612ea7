r"""The linear system :math:`A(P) V = b(P)` of a policy.

Row by row it reads

.. math::

    m (V - \text{anchor}) - (\mathcal{L}^w V - \rho V + f)
    + \psi\, (V - \text{weight} \cdot V(\text{jump}) - K) / \epsilon = 0,

where :math:`\psi` is 1 at a node that intervenes. An Euler step has :math:`m = 1/\Delta t`
and the previous values as its anchor. A Dirichlet node has its value as anchor, and no
generator. Under direct control (:math:`\epsilon = 0`), an intervening row is its last term.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qvi.bellman.linear import LineSolver
from qvi.bellman.system import FIRM, LOWER, OUTSIDE, SUM, UPPER, System, factor_line
from qvi.discretize.generator import Generator, Moves
from qvi.discretize.interpolation import split
from qvi.discretize.interventions import STOP, Policy
from qvi.discretize.offers import NONE, REWARD, WEIGHT
from qvi.errors import ProblemError
from qvi.kernels import inlined, ix, kernel
from qvi.schemes.defect import Step
from qvi.threads import over_range
from qvi.thresholds import Accuracy

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class _Assembled(NamedTuple):
    """By row: what it was last assembled from, and whether it makes its line lag."""

    label: np.ndarray
    choice: np.ndarray
    lags: np.ndarray


class Rows:
    """Assembles, factors and solves, redoing only the rows whose policy has changed."""

    system: System
    step: Step

    def __init__(self, generator: Generator, jumps: bool = False) -> None:
        self.generator, self.grid = generator, generator.grid
        self.rhs = np.empty(self.grid.size)
        self._corners = 2 ** len(self.grid.shape) if jumps else 0
        self._last = _Assembled(*np.empty((3, self.grid.size), dtype=np.int32))
        self._version, self._scalars = -1, (np.nan, np.nan)
        #: By line: 1 if its right side changed in the last assembly, and 2 if its matrix did.
        self._changed = np.empty(self.grid.size // self.grid.line, dtype=np.int8)
        self._solution: np.ndarray | None = None
        self._stale = True

    def invalidate(self) -> None:
        """The same choices now land elsewhere."""
        self._scalars = np.nan, np.nan

    def assemble(self, policy: Policy, step: Step) -> None:
        """Giving the same ``step`` again says that no reward has changed since."""
        mass, anchor, epsilon = step
        fresh, self.step = self._version < 0 or step is not self.step, step
        grid, generator, lines = self.grid, self.generator, self._changed.size
        everything = generator.version != self._version or (mass, epsilon) != self._scalars
        if everything:
            require_dominance(generator, mass)
            if generator.version != self._version:
                self._make_room()
            self._version, self._scalars = generator.version, (mass, epsilon)
        over_range(
            _assemble, lines, 6 * grid.size,
            self.system, self.rhs, policy, self._last, everything, fresh,
            self._changed, generator.moves, generator.boundary.fixed, grid.strides, *step,
        )  # fmt: skip
        changed = self._changed[self._changed.argmax()]
        self._stale = self._stale or bool(changed)
        if changed == 2:
            self.solver.changed()

    def _make_room(self) -> None:
        moves, size, line = self.generator.moves, self.grid.size, self.grid.line
        offsets = moves.offsets[np.abs(moves.offsets) > 1]
        starts = np.arange(size + 1) * self._corners
        if moves.link_starts.size:  # one more in each row, as links come in pairs
            starts += moves.link_starts + np.arange(size + 1)
        same_bands = self._version >= 0 and np.array_equal(offsets, self.system.offsets)
        if not (same_bands and starts[-1] <= self.system.links.columns.size):
            self.system = System.empty(size // line, line, offsets, starts[-1])
            *across, _ = self.grid.names
            volatility = self.generator.dynamics.problem.volatility
            diffuses = len(across) == 1 and bool(volatility.get(across[0]))
            diffuses = diffuses and {-line, line} <= set(offsets)
            self.solver = LineSolver(self.system, self.grid.shape, diffuses)
        self.system.links.starts[:] = starts[:-1]

    def solve(
        self, values: np.ndarray, accuracy: Accuracy, guess: np.ndarray | None = None
    ) -> tuple[np.ndarray, int]:
        """The solution and the iterations taken; ``values`` itself if it solved this system."""
        if values is self._solution and not self._stale:
            return values, 0
        start, self.solver.iterations = values if guess is None else guess, 0
        self._solution = self.solver.solve(self.rhs, start, accuracy.linear, accuracy.floor)
        self._stale = False
        return self._solution, self.solver.iterations

    def note_payments(self, accuracy: Accuracy, mass: float, anchor: np.ndarray) -> None:
        """Show ``accuracy`` the running rewards and the Dirichlet values."""
        accuracy.note(self.generator.moves.reward, per=mass or self.generator.pace())
        if self.generator.boundary:
            accuracy.note(anchor[self.generator.boundary.fixed])

    def matrix(self) -> "csr_array":
        """In the user's order of the nodes."""
        return self.grid.reordered(self.system.matrix())


def require_dominance(generator: Generator, mass: float) -> None:
    """Refuse a growth rate that would leave some row without diagonal dominance."""
    growth = -generator.least_rate
    if growth > 0 and growth >= mass:
        remedy = (
            f"Take timesteps shorter than {1 / growth:.4g}."
            if mass
            else "A steady state needs a discount that is at least the growth everywhere. If the "
            "value is finite all the same, solve with a long horizon in its place."
        )
        raise ProblemError(
            f"The value grows at the rate {growth:.4g} at {generator.slowest()}, and the scheme "
            "would not be monotone. The cause is a negative discount, a weight above 1, or "
            f"growth through a linear boundary. {remedy}"
        )


@inlined
def corner(
    landing: np.ndarray, node: int, strides: tuple[int, ...], which: int
) -> tuple[int, float]:
    """The node and the weight of one corner of the cell that a jump lands in."""
    column, weight = 0, landing[WEIGHT, ix(node)]
    for axis in range(len(strides)):
        cell, above, step = split(landing[3 - len(strides) + axis, ix(node)])
        upper = which >> axis & 1
        column += (cell + upper * step) * strides[axis]
        weight *= above if upper else 1 - above
    return column, weight


@kernel
def _assemble(
    first_line: int,
    last_line: int,
    system: System,
    rhs: np.ndarray,
    policy: Policy,
    last: _Assembled,
    everything: bool,
    fresh: bool,
    changed: np.ndarray,
    moves: Moves,
    fixed: np.ndarray,
    strides: tuple[int, ...],
    mass: float,
    anchor: np.ndarray,
    epsilon: float,
) -> None:
    rows, factors, bands, _, lags, (counts, linked, starts, ends, columns, link_weights) = system
    (choice, landing), (last_label, last_choice, row_lags) = policy, last
    weights, offsets, reward, label, move_starts, move_columns, move_weights = moves
    length = rhs.size // counts.size
    direct = epsilon == 0
    strength = 1.0 if direct else 1 / epsilon
    fixed_mass = mass if mass > 0 else 1.0

    for line in range(first_line, last_line):
        first = line * length
        new_rhs, new_rows = 0, length if everything else 0
        for j in range(length):
            i = ix(first + j)
            new_rows += (label[i] != last_label[i]) | (choice[i] != last_choice[i])
        for j in range(length if fresh or new_rows else 0):
            i = ix(first + j)
            held, paid, bonus, given = anchor[i], reward[i], landing[REWARD, i], fixed[i]
            b = fixed_mass * held if given else mass * held + paid
            acted = (0.0 if direct else b) + strength * bonus
            b = acted if choice[i] != NONE else b
            new_rhs += b != rhs[i]
            rhs[i] = b
        changed[line] = 2 if new_rows else 1 if new_rhs else 0
        if not new_rows:
            continue

        lowest, highest = length, 0
        for j in range(length):
            node = first + j
            i = ix(node)
            if not everything and label[i] == last_label[i] and choice[i] == last_choice[i]:
                continue
            last_label[i], last_choice[i], lowest, highest = label[i], choice[i], min(lowest, j), j
            acts = choice[i] != NONE
            waits = not (fixed[i] or (direct and acts))
            total = mass + weights[offsets.size - 1, i] if waits else 0.0
            total = fixed_mass if fixed[i] and not (direct and acts) else total
            if acts:
                total += strength * (1.0 if choice[i] == STOP else 1 - landing[WEIGHT, i])
            lower, upper, outside, band, lagging = 0.0, 0.0, 0.0, 0, False
            for term in range(offsets.size - 1):
                weight = weights[term, i] if waits else 0.0
                if offsets[term] == -1:
                    lower = weight
                elif offsets[term] == 1:
                    upper = weight
                else:
                    bands[band, i], band, outside = weight, band + 1, outside + weight
                    lagging |= (weight != 0) & (offsets[term] > 0)

            drawn, drawn_end, end = 0, 0, starts[i]
            if move_starts.size and waits:
                drawn, drawn_end = move_starts[node], move_starts[node + 1]
            for k in range(drawn - (1 << len(strides) if choice[i] >= 0 else 0), drawn_end):
                if k < drawn:
                    column, weight = corner(landing, node, strides, drawn - 1 - k)
                    weight *= strength
                else:
                    column, weight = move_columns[ix(k)], move_weights[ix(k)]
                # A link to a neighbour on the line is solved with the line.
                if column == node - 1 and j > 0:
                    lower += weight
                elif column == node + 1 and j < length - 1:
                    upper += weight
                elif column != node and weight != 0:
                    columns[ix(end)], link_weights[ix(end)] = column, weight
                    outside, lagging, end = outside + weight, lagging | (column >= first), end + 1
            if (end - starts[i]) % 2:
                columns[ix(end)], link_weights[ix(end)] = columns[ix(end - 1)], 0.0
                end += 1
            rows[LOWER, i], rows[UPPER, i], rows[OUTSIDE, i] = lower, upper, outside
            rows[SUM, i], ends[i], row_lags[i] = total, end, lagging
            rows[FIRM, i] = strength if acts else fixed_mass if fixed[i] else 0.0

        count, lagging_rows = 0, 0
        for j in range(length):
            linked[ix(first + count)] = j
            count += ends[ix(first + j)] > starts[ix(first + j)]
            lagging_rows += row_lags[ix(first + j)]
        counts[line], lags[line] = count, lagging_rows > 0
        factor_line(rows, factors, first, length, lowest, highest + 1)
