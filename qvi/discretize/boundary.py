"""The nodes at which a Dirichlet value replaces the equation."""

from typing import Any

import numpy as np

from qvi.axes import Dirichlet
from qvi.discretize.grid import Grid, Sites
from qvi.functions import Function, end_value
from qvi.problem import Problem, sign


class Boundary:
    """``fixed`` marks the Dirichlet nodes."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._sign = sign(problem)
        self._faces: list[tuple[np.ndarray, Function, dict[str, Any]]] = []
        self.fixed = np.zeros(grid.size, dtype=bool)
        self._ends: list[tuple[str, float]] = []
        point = grid.point(0.0)
        # Where two ends meet, the name decides which holds, and not the order of the states.
        for name, axis in sorted(problem.states.items()):
            for end, node in ((axis.lower, axis.nodes[0]), (axis.upper, axis.nodes[-1])):
                if isinstance(end, Dirichlet):
                    nodes = np.flatnonzero(grid.flat(point[name] == node))
                    face = {state: grid.flat(point[state])[nodes] for state in grid.names}
                    self._faces.append((nodes, end_value(name, end.value, point), face))
                    self.fixed[nodes] = True
                    self._ends.append((name, node))
        self.depends_on_time = any("t" in value.names for _, value, _ in self._faces)

    def __bool__(self) -> bool:
        return bool(self._faces)

    def free(self, sites: Sites) -> np.ndarray:
        """Which sites are not Dirichlet nodes, shaped to broadcast."""
        free = np.ones((1,) * next(iter(sites.indices.values())).ndim, dtype=bool)
        for name, node in self._ends:
            free = free & (sites.point[name] != node)
        return free

    def impose(
        self, values: np.ndarray, time: float, floor: np.ndarray | None = None
    ) -> np.ndarray:
        """``values``, or a copy that holds the boundary values."""
        return self.write(values.copy(), time, floor) if self else values

    def write(self, values: np.ndarray, time: float, floor: np.ndarray | None = None) -> np.ndarray:
        """Put the boundary values into the last axis of ``values``, raised to any ``floor``.

        A scheme that intervenes after its linear solve passes the worth of intervening as the
        floor. Otherwise the neighbours would never feel an impulse that beats the boundary.
        """
        for nodes, value, face in self._faces:
            values[..., nodes] = self._sign * value(face | {"t": time})
            if floor is not None:
                values[..., nodes] = np.maximum(values[..., nodes], floor[nodes])
        return values
