"""The best jump at every node, for one array of values after another."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qvi.discretize.grid import BLOCK, Grid, candidate_count, combinations
from qvi.discretize.income import Income
from qvi.discretize.interpolation import padded
from qvi.discretize.jump_search import TILE, Block, Candidates, find_windows, list_due, try_tiles
from qvi.discretize.offers import Best, Offer, Offers
from qvi.discretize.skipping import Windows, largest_rise
from qvi.discretize.tiles import TileCache, afresh, is_large
from qvi.threads import in_parallel, thread_count

_MOST_SLABS = 512


class Searching(NamedTuple):
    """How to search, which changes no value."""

    #: Whether to skip the candidates that cannot win.
    skip: bool = True
    #: The share of the jumps' large tables that there is memory for.
    share: float = 1.0
    #: Whether to leave warnings to another solve of the same problem.
    quiet: bool = False


class Jumps:
    """What every search over jumps provides."""

    def __init__(self, grid: Grid, offers: Offers) -> None:
        self.grid, self.offers, self.best = grid, offers, Best.nothing(grid.size)
        self.depends_on_time = offers.landing_moves or offers.reward_moves
        self.least_weight, self.greatest_weight, self.greatest_reward = np.inf, 0.0, -np.inf
        self.time = np.nan

    def move_to(self, time: float) -> bool:
        """Go to a time, and say whether the same choices may now land elsewhere."""
        first = np.isnan(self.time)
        if not first and (time == self.time or not self.depends_on_time):
            return False
        self.time = time
        self._moved()
        return self.offers.landing_moves and not first

    def _moved(self) -> None:
        pass

    def search(self, values: np.ndarray) -> Best:
        raise NotImplementedError

    def choices(self, choice: np.ndarray) -> dict[str, np.ndarray]:
        """The value of each choice at each node that jumps."""
        raise NotImplementedError

    def every_jump(self, values: np.ndarray) -> np.ndarray:
        """The worth of the best jump, evaluated afresh and without any shortcut."""
        raise NotImplementedError

    def _best_of(self, candidates: Mapping[str, np.ndarray], values: np.ndarray) -> np.ndarray:
        grid, best = self.grid, np.empty(self.grid.size)
        for slab in grid.slabs(candidate_count(candidates)):
            offer = self.offers.at(grid.sites(self.time, slab).offering(grid.cut(candidates, slab)))
            worth = offer.worth(grid, values, self.time).max(axis=-2, keepdims=True)
            best[grid.span(slab)] = grid.flat(worth, slab)
        return best

    def _note(self, weight: np.ndarray, reward: np.ndarray) -> None:
        self.least_weight = min(self.least_weight, float(weight.min()))
        self.greatest_weight = max(self.greatest_weight, float(weight.max()))
        self._note_reward(reward)

    def _note_reward(self, reward: np.ndarray) -> None:
        if self.greatest_reward <= 0:
            self.greatest_reward = max(self.greatest_reward, float(reward.max()))


@dataclass
class _Slab:
    slab: slice
    block: Block
    tables: Candidates | None = None
    reward: Income | None = None
    cache: TileCache | None = None
    #: As for ``list_due``.
    reward_rise: float = np.inf
    tried: int = 0


class ListedJumps(Jumps):
    """Every combination of the choices' nodes is tabulated, slab by slab."""

    def __init__(self, grid: Grid, offers: Offers, searching: Searching) -> None:
        super().__init__(grid, offers)
        self._candidates, (self._skip, self._share, _) = combinations(offers.choices), searching
        count = candidate_count(self._candidates)
        self._work = float(grid.size * count)
        self._windows, self._searched = Windows(grid), np.empty(0)
        self._slabs, self._stays = [], grid.names[-1] not in offers.moved
        self._same_pay = not offers.reward_moves
        # With one state, each slab is a piece of the only line.
        multiple = TILE if len(grid.shape) == 1 else 1
        least = thread_count() if 4 * self._work > BLOCK and multiple == 1 else 1
        # Each slab costs some Python in every search, so a huge table gets larger ones.
        per_node = min(count, max(1, _MOST_SLABS * BLOCK // grid.size))
        for slab in grid.slabs(per_node if multiple == 1 else -(-per_node // 4), least, multiple):
            span = grid.span(slab)
            length = min(grid.line, span.stop - span.start)
            block = Block.empty(span.start, (span.stop - span.start) // length, length, count)
            self._slabs.append(_Slab(slab, block))

    def _moved(self) -> None:
        for part in self._slabs:
            if self.offers.landing_moves or part.tables is None or part.reward is None:
                part.tables, part.cache, part.reward_rise = None, None, np.inf
                continue
            reward = part.reward(self.time)
            self._note_reward(reward)
            old, new = part.tables.reward, self.grid.table(reward, part.slab)
            rise = largest_rise(old.entries, new.entries) if old[1:] == new[1:] else np.inf
            part.reward_rise = rise + (0 if np.isnan(part.reward_rise) else part.reward_rise)
            part.tables = part.tables._replace(reward=new)

    def search(self, values: np.ndarray) -> Best:
        strides, windows, risen = self.grid.strides, self._windows, self._windows.risen
        values, stays = padded(values, strides), self._stays
        if self._searched.size:
            weights = self.least_weight, self.greatest_weight
            windows.charge(self._searched, values, weights, self._same_pay)
        self._searched = values

        best = self.best
        # The tiles that need the user's functions: those that are straight, and the others.
        lacking: list[tuple[_Slab, TileCache, np.ndarray, np.ndarray]] = []

        def challenge(part: _Slab, tables: Candidates, tiles: np.ndarray) -> None:
            if part.reward and part.tables:  # the cache knows only the first time's reward
                tables = tables._replace(reward=part.tables.reward)
            try_tiles(part.block, values, strides, tables, risen, tiles, best, stays)

        def search(part: _Slab) -> None:
            assert part.tables is not None
            due = list_due(
                part.block, values, strides, part.tables.reward, risen, windows.nearby,
                windows.growth, part.reward_rise if self._skip else np.inf, best,
            )  # fmt: skip
            part.tried, part.reward_rise = len(due), np.nan
            if cache := part.cache:
                due, straight, absent = cache.sort(due)
                for tables, batch in cache.written_out(straight) if cache.fits else ():
                    challenge(part, tables, batch)
                lacking.append((part, cache, straight[:0] if cache.fits else straight, absent))
            challenge(part, part.tables, due)

        # The user's functions are only ever called on this thread.
        kept = []
        for part in self._slabs:
            if part.tables is None:
                part.tables = self._tabulate(part)
                find_windows(part.block, part.tables, windows.counts)
                if self._share < 1 and any(map(is_large, part.tables)):
                    search(part)
                    part.cache = TileCache(part.tables, part.block, self._share)
                    part.reward = None if is_large(part.tables.reward) else part.reward
                    part.tables = part.cache.tables
                    continue
            kept.append(part)
        in_parallel(search, kept, self._work + 8 * self.grid.size)
        lacking.sort(key=lambda entry: entry[0].block.first)  # threads finish in any order
        ends = [(part.block, straight) for part, _, straight, _ in lacking]
        for k, tiles, tables in afresh(ends, self._evaluate, straight=True):
            challenge(lacking[k][0], tables, tiles)
        whole = [(part.block, absent) for part, _, _, absent in lacking]
        for k, tiles, tables in afresh(whole, self._evaluate, straight=False):
            challenge(lacking[k][0], tables, tiles)
            lacking[k][1].offer(tiles, tables)
        # The work swings from one policy iteration to the next, so remember the peaks.
        self._work = max(0.8 * self._work, TILE * sum(part.tried for part in kept))
        return self.best

    def choices(self, choice: np.ndarray) -> dict[str, np.ndarray]:
        return {name: nodes[np.maximum(choice, 0)] for name, nodes in self._candidates.items()}

    def every_jump(self, values: np.ndarray) -> np.ndarray:
        return self._best_of(self._candidates, values)

    def _tabulate(self, part: _Slab) -> Candidates:
        sites = self.grid.sites(self.time, part.slab).offering(self._candidates)
        offer = self.offers.at(sites)
        self.offers.watch(sites, offer)
        part.reward = offer.reward if self.offers.reward_moves else None
        arrays, names = self._arrays(offer), self.grid.names
        *_, reward, _ = arrays
        self._same_pay &= reward.shape[-2] == 1
        for reach, position, name in zip(
            self._windows.reach[::-1], arrays[2::-1], names[::-1], strict=False
        ):
            if name in self.offers.moved and self._windows.is_short:
                moves = (position - sites.indices[name]) * offer.allowed
                reach[:] = np.maximum(reach, np.ceil([-moves.min(), moves.max()]))
        return Candidates(*(self.grid.table(array, part.slab) for array in arrays))

    def _evaluate(self, nodes: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
        grid, along = self.grid, self.grid.names[-1]
        index = grid.sites_of(nodes[:, :1], self.time).indices
        sites = grid.sites_at(index | {along: index[along] + (nodes - nodes[:, :1])}, self.time)
        candidates = {name: c[chosen[:, None]] for name, c in self._candidates.items()}
        return self._arrays(self.offers.at(sites.offering(candidates)))

    def _arrays(self, offer: Offer) -> list[np.ndarray]:
        reward = offer.reward(self.time)
        self._note(offer.weight, reward)
        return [*offer.positions(self.grid), offer.weight, reward, offer.allowed]
