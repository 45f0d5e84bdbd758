"""Branch and bound over rival routes, for many draws side by side.

Each subproblem is the convex problem on some open routes, which the chosen method solves. The one
with the highest bound is split on the route for which both sides seem to lose most. Each side has
fewer open routes, so the search ends. Legal allocations come from rounding a subproblem to the
routes that it needs most, and solving on those.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wpmec_pyomo._progress import Progress, report_iteration
from wpmec_pyomo.numerics._jit import Array, clock
from wpmec_pyomo.physics._batch import Batch, Rows
from wpmec_pyomo.physics._rivals import heaviest_routes, rival_totals
from wpmec_pyomo.physics._schemes import relaxation
from wpmec_pyomo.proof._evaluation import repair_and_certify
from wpmec_pyomo.proof._results import FEASIBILITY_TOLERANCE, Results
from wpmec_pyomo.proof._tree import LEAF, Search, bounds_at, split_routes, with_bounds
from wpmec_pyomo.results._settings import DEFAULT_MAX_SOLVES, TIGHTEST_TOLERANCE, Settings
from wpmec_pyomo.scenario._scenario import frozen

DRAWS_AT_ONCE = 1024
# With more routes than this in the subproblems that wait, one draw at a time goes on.
_MOST_ROUTES_WAITING = 2**22
# Those of a round, for each draw. It keeps the memory small, and the time limit punctual.
_MOST_ROUTES_SPLIT = 2**10
# A subproblem is worth rounding once no split would take this share off its bound.
_NEARLY_LEGAL = 1e-5
_TINY = 1e-300


class _Subproblems(NamedTuple):
    number: Array
    draw: Array
    routes: Array
    bound: Array
    energy_prices: Array
    received_prices: Array
    bit_prices: Array
    losses: Array
    """About what closing each route would take off the bound, as a share of it."""

    def take(self, rows: Rows) -> "_Subproblems":
        return _Subproblems(*(column[rows] for column in self))

    @staticmethod
    def joined(*parts: "_Subproblems") -> "_Subproblems":
        return _Subproblems(*map(np.concatenate, zip(*parts, strict=True)))


class BranchAndBound:
    """No draw's search depends on the other draws. `solve_convex` is any method's."""

    def __init__(
        self, batch: Batch, settings: Settings, solve_convex: Callable[[Batch, Settings], Results]
    ) -> None:
        self.batch, self.settings, self.solve_convex = batch, settings, solve_convex
        count, self.started = len(batch), clock()
        self.deadline = self.started + (settings.time_limit or np.inf) * count
        self.limit = settings.max_iterations or DEFAULT_MAX_SOLVES
        self.solves, self.rounds = np.zeros((2, count), int)
        self.numbered, self.leaf_bound = 0, np.zeros(count)
        self.leaves: list[_Subproblems] = []
        self.splits: dict[int, tuple[int, int, int]] = {}
        self.history: list[tuple[int, float | None, float]] = []

    def run(self) -> Results:
        batch, draws = self.batch, np.arange(len(self.batch))
        routes = np.broadcast_to(batch.open_routes, (len(batch), batch.routes))
        root = self._solve(draws, routes, None)
        waiting = self._subproblems(draws, routes, root)
        # The root's allocation, cut to legal routes, stands until a solve finds a better one.
        self.best_routes = self._rounded(waiting)
        self.best = repair_and_certify(self._convex(draws, self.best_routes), root)
        self.best_is_solved = np.zeros(len(batch), bool)
        while len((waiting := self._without_leaves(waiting)).draw):
            chosen = self._choose(waiting)
            split, waiting = waiting.take(chosen), waiting.take(~chosen)
            self._round(split)
            waiting = _Subproblems.joined(waiting, self._split(self._without_leaves(split)))
            self._report(waiting)
        return self._results()

    def _cutoffs(self, draws: Array) -> Array:
        """The bounds at or below which a subproblem cannot matter."""
        return self.best.objective[draws] / (1 - 0.999 * self.settings.tolerance)

    def _convex(self, draws: Array, routes: Array) -> Batch:
        return replace(
            self.batch.take(draws),
            scheme=relaxation(self.batch.scheme),
            given_routes=np.ascontiguousarray(routes),
        )

    def _solve(self, draws: Array, routes: Array, cutoffs: Array | None) -> Results:
        part, settings = replace(self._convex(draws, routes), cutoffs=cutoffs), self.settings
        left = settings.time_limit and max((self.deadline - clock()) / max(len(draws), 1), 1e-6)
        inner = replace(
            settings,
            scheme=part.scheme.name,
            tolerance=max(settings.tolerance / 3, TIGHTEST_TOLERANCE),
            time_limit=left,
            max_iterations=None,
            keep_history=False,
        )
        self.solves += np.bincount(draws, minlength=len(self.solves))
        with Progress("", delay=np.inf):  # It hides the method's own iterations.
            return self.solve_convex(part, inner)

    def _subproblems(self, draws: Array, routes: Array, found: Results) -> _Subproblems:
        numbers = np.arange(self.numbered, self.numbered + len(draws))
        self.numbered += len(draws)
        prices = found.energy_prices, found.received_prices, found.bit_prices
        return _Subproblems(numbers, draws, routes, found.upper_bound, *prices, _losses(self.batch, found))

    def _without_leaves(self, part: _Subproblems) -> _Subproblems:
        """Set aside those that cannot matter, or cannot be split, or are past a limit."""
        done = (part.bound <= self._cutoffs(part.draw)) | ~self._conflicts(part).any(axis=1)
        done |= (self.solves[part.draw] + 2 > self.limit) | (clock() > self.deadline)
        np.maximum.at(self.leaf_bound, part.draw[done], part.bound[done])
        if self.settings.keep_tree:
            self.leaves.append(part.take(done))
        return part.take(~done)

    def _conflicts(self, part: _Subproblems) -> Array:
        """The lesser of each route's loss and its rivals'. It is above 0 wherever both are open."""
        contested = part.routes & (rival_totals(self.batch, part.routes) > 0)
        losses = part.losses * part.routes
        return np.where(
            contested,
            np.minimum(losses, rival_totals(self.batch, losses)).clip(0) + _TINY + 1e-12 * losses,
            0.0,
        )

    def _choose(self, waiting: _Subproblems) -> Array:
        """Each draw's highest bounds. A long search takes several, which saves rounds."""
        order = np.lexsort((-waiting.bound, waiting.draw))
        draws = waiting.draw[order]
        places = np.arange(len(draws)) - np.searchsorted(draws, draws)
        width = np.minimum(1 + self.solves // 16, np.maximum((self.limit - self.solves) // 3, 1))
        chosen = places < np.minimum(width[draws], max(_MOST_ROUTES_SPLIT // self.batch.routes, 1))
        if waiting.routes.size > _MOST_ROUTES_WAITING:
            chosen &= draws == draws[0]
        self.rounds[np.unique(draws[chosen])] += 1
        return chosen[np.argsort(order)]

    def _rounded(self, part: _Subproblems) -> Array:
        return heaviest_routes(self.batch, np.where(part.routes, part.losses + _TINY, 0.0))

    def _round(self, part: _Subproblems) -> None:
        """Solve the roundings of those that are nearly legal, and now and then of any."""
        rounds = self.rounds[part.draw]
        due = (rounds & (rounds - 1) == 0) & (rounds != 2) & (rounds != 4)
        part = part.take(due | (self._conflicts(part).max(axis=1) < _NEARLY_LEGAL))
        routes = self._rounded(part)
        is_new = ~self.best_is_solved[part.draw] | (routes != self.best_routes[part.draw]).any(
            axis=1
        )
        if is_new.any():
            draws, routes = part.draw[is_new], routes[is_new]
            self._offer(draws, routes, self._solve(draws, routes, self._legal_cutoffs(draws)))

    def _legal_cutoffs(self, draws: Array) -> Array:
        return np.where(self.best_is_solved[draws], self.best.objective[draws], -np.inf)

    def _offer(self, draws: Array, routes: Array, found: Results) -> None:
        """Keep the best of some legal allocations."""
        better = found.objective >= self.best.objective[draws]
        rows = np.flatnonzero(better & (found.violation <= FEASIBILITY_TOLERANCE))
        rows = rows[
            np.argsort(found.objective[rows], kind="stable")
        ]  # The last to be written stays.
        self.best = self.best.updated(draws[rows], found.take(rows))
        self.best_routes[draws[rows]], self.best_is_solved[draws[rows]] = routes[rows], True

    def _split(self, parents: _Subproblems) -> _Subproblems:
        count, split = len(parents.draw), self._conflicts(parents).argmax(axis=1)
        routes = split_routes(self.batch, parents.routes, split).reshape(
            2 * count, self.batch.routes
        )
        twice = parents.take(np.tile(np.arange(count), 2))
        draws, prices = twice.draw, (twice.energy_prices, twice.received_prices, twice.bit_prices)
        # A parent's prices bound both sides, and often well enough.
        sides = self._subproblems(draws, routes, bounds_at(self._convex(draws, routes), prices))
        sides = sides._replace(losses=twice.losses)
        if self.settings.keep_tree:
            sons = sides.number.reshape(2, count).tolist()
            self.splits.update(
                zip(parents.number.tolist(), zip(split.tolist(), *sons, strict=True), strict=True)
            )
        conflicts = self._conflicts(sides).max(axis=1)
        # The side with the best allocation cannot be set aside while it has conflicts left.
        holds_best = self.best_is_solved[draws] & (routes >= self.best_routes[draws]).all(axis=1)
        rows = np.flatnonzero(
            (sides.bound > self._cutoffs(draws)) & ~(holds_best & (conflicts >= _NEARLY_LEGAL))
        )
        if not len(rows):
            return sides
        is_legal = conflicts[rows] == 0
        cutoffs = np.where(is_legal, self._legal_cutoffs(draws[rows]), self._cutoffs(draws[rows]))
        found = self._solve(draws[rows], routes[rows], cutoffs)
        self._offer(draws[rows[is_legal]], routes[rows[is_legal]], found.take(is_legal))
        solved = self._subproblems(draws[rows], routes[rows], found)
        sides.losses[rows], lower = solved.losses, solved.bound < sides.bound[rows]
        for column, values in zip(sides[3:7], solved[3:7], strict=True):
            column[rows[lower]] = values[lower]
        return sides

    def _report(self, waiting: _Subproblems) -> None:
        if len(self.batch) == 1:
            value, bound = (
                self.best.objective.item(),
                waiting.bound.max(initial=self.leaf_bound[0]).item(),
            )
            report_iteration(self.solves.item(), 1 - value / bound if bound > 0 else 0.0)
            self.history += [(self.solves.item(), value, bound)] * self.settings.keep_history

    def _results(self) -> Results:
        seconds, known = (clock() - self.started) / max(len(self.batch), 1), {}
        for row, run in enumerate(self.best.runs):
            if id(run) not in known:
                known[id(run)] = (
                    run,
                    replace(
                        run, build_seconds=0.0, solve_seconds=seconds, history=tuple(self.history)
                    ),
                )
            self.best.runs[row] = known[id(run)][1]
        found = with_bounds(self.best, self.leaf_bound)._replace(iterations=self.solves)
        return found._replace(searches=self._trees()) if self.settings.keep_tree else found

    def _trees(self) -> Array:
        leaves, trees = _Subproblems.joined(*self.leaves), np.empty(len(self.batch), object)
        row_of = dict(zip(leaves.number.tolist(), range(len(leaves.number)), strict=True))
        for draw in range(len(trees)):
            waiting, splits, rows = [draw], [], []
            while waiting:
                number = waiting.pop()
                split, *sides = self.splits.get(number, (LEAF,))
                splits.append(split)
                waiting += sides[::-1]
                rows += [] if sides else [row_of[number]]
            prices = leaves.energy_prices, leaves.received_prices, leaves.bit_prices
            trees[draw] = Search(
                frozen(np.array(splits)), *(frozen(column[rows]) for column in prices)
            )
        return trees


@np.errstate(all="ignore")
def _losses(batch: Batch, found: Results) -> Array:
    """Estimate the loss from closing each route, as a share of the bound.

    A route's bits pay for its time and its energy. Other routes can put a small share of either to
    nearly as good use, so that the loss is of second order in that share.
    """
    shape, users = (len(found.bits), batch.users, batch.helpers + 1), batch.users
    time = (found.slots @ np.ones(3)).reshape(shape)
    time[..., 0] *= found.time_prices[:, :users]
    time[..., 1:] *= found.time_prices[:, None, users:]
    energy = np.maximum(found.bits.reshape(shape) * found.bit_prices[..., None] - time, 0.0)
    time[..., 1:] *= (time[..., 1:] / (time[..., 1:].sum(axis=1, keepdims=True) + _TINY)) ** 2
    losses = time + energy**2 / (2 * energy.sum(axis=2, keepdims=True) + _TINY)
    return np.nan_to_num(losses.reshape(found.bits.shape) / found.upper_bound[:, None], posinf=0.0)
