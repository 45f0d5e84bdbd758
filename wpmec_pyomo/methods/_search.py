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
from wpmec_pyomo.proof._tree import LEAF, Prices, Search, bounds_at, split_routes, with_bounds
from wpmec_pyomo.results._settings import DEFAULT_MAX_SOLVES, TIGHTEST_TOLERANCE, Settings
from wpmec_pyomo.scenario._scenario import frozen

DRAWS_AT_ONCE = 1024
# With more routes than this in the subproblems that wait, one draw at a time goes on.
_MOST_ROUTES_WAITING = 2**22
# Those of a round, for each draw. It keeps the memory small, and the time limit punctual.
_MOST_ROUTES_SPLIT = 2**10
# A subproblem is worth rounding once no split would take this share off its bound.
_NEARLY_LEGAL = 1e-5
# A side is split again unsolved if it would stay in play after this many times its estimated loss,
# but only so many times in a row, which keeps the tree in proportion to the solves.
_LOSS_MARGIN, _MOST_SPLITS_UNSOLVED = 1.4, 3
_TINY = 1e-300


class _Subproblems(NamedTuple):
    number: Array
    draw: Array
    routes: Array
    """Those that are open."""
    bound: Array
    prices: Array
    """λ, ν and v side by side, which prove the bound."""
    losses: Array
    """About what closing each route would take off the bound, as a share of it."""
    split: Array
    """The route to split on."""
    conflict: Array
    """The lesser of the two sides' losses there. It is 0 only if no open routes are rivals."""
    estimate: Array
    """A low estimate of the bound that a solve would give. It proves nothing."""
    splits_unsolved: Array
    """How many lie between it and the last solve."""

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
        self.max_solves = settings.max_iterations or DEFAULT_MAX_SOLVES
        self.is_sum = np.broadcast_to(batch.values("objective") == 0, count)
        self.solves, self.rounds = np.zeros((2, count), int)
        self.numbered, self.leaf_bound = count, np.zeros(count)
        self.leaves: list[_Subproblems] = []
        self.splits: dict[int, tuple[int, int, int]] = {}
        """By a subproblem's number: its route, and the numbers of its two sides."""
        self.history: list[tuple[int, float | None, float]] = []

    def run(self) -> Results:
        batch, draws = self.batch, np.arange(len(self.batch))
        routes = np.broadcast_to(batch.open_routes, (len(batch), batch.routes))
        root = self._solve(draws, routes, None)
        waiting = self._subproblems(draws, draws, routes, root, _losses(batch, root))
        # The root's allocation, cut to legal routes, stands until a solve finds a better one.
        self.best_routes = self._rounded(waiting)
        self.best = repair_and_certify(self._convex(draws, self.best_routes), root)
        self.best_is_solved = np.zeros(len(batch), bool)
        while len((waiting := self._without_leaves(waiting)).draw):
            chosen = self._choose(waiting)
            parents, waiting = waiting.take(chosen), waiting.take(~chosen)
            self._solve_roundings(parents)
            waiting = _Subproblems.joined(waiting, self._split(self._without_leaves(parents)))
            self._report(waiting)
        return self._results()

    def _cutoffs(self, draws: Array) -> Array:
        """The bounds at or below which a subproblem cannot matter."""
        return self.best.objective[draws] / (1 - 0.999 * self.settings.tolerance)

    def _legal_cutoffs(self, draws: Array) -> Array:
        """Likewise for one without rivals, which matters if it is any better at all."""
        return np.where(self.best_is_solved[draws], self.best.objective[draws], -np.inf)

    def _convex(self, draws: Array, routes: Array) -> Batch:
        return (
            self.batch.take(draws)
            .with_scheme(relaxation(self.batch.scheme).name)
            .with_routes(routes)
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

    def _subproblems(
        self, numbers: Array, draws: Array, routes: Array, found: Results, losses: Array
    ) -> _Subproblems:
        losses = np.where(routes, losses + _TINY, 0.0)
        is_contested = routes & (rival_totals(self.batch, routes) > 0)
        # Of two rivals that tie, the split is on the one that is needed more.
        conflicts = np.minimum(losses, rival_totals(self.batch, losses)) + 1e-12 * losses + _TINY
        split = (conflicts := conflicts * is_contested).argmax(axis=1)
        prices = np.hstack([found.energy_prices, found.received_prices, found.bit_prices])
        bound, conflict = found.upper_bound, conflicts[np.arange(len(split)), split]
        return _Subproblems(
            numbers, draws, routes, bound, prices, losses, split, conflict, bound.copy(), 0 * split
        )

    def _prices(self, side_by_side: Array) -> Prices:
        return tuple(np.hsplit(side_by_side, [self.batch.nodes, 2 * self.batch.nodes]))

    def _without_leaves(self, part: _Subproblems) -> _Subproblems:
        """Set aside those that cannot matter, or cannot be split, or are past a limit."""
        done = (part.bound <= self._cutoffs(part.draw)) | (part.conflict == 0)
        done |= (self.solves[part.draw] + 2 > self.max_solves) | (clock() > self.deadline)
        np.maximum.at(self.leaf_bound, part.draw[done], part.bound[done])
        if self.settings.keep_tree:
            self.leaves.append(part.take(done))
        return part.take(~done)

    def _choose(self, waiting: _Subproblems) -> Array:
        """Each draw's highest bounds. A long search takes several, which saves rounds."""
        order = np.lexsort((-waiting.bound, waiting.draw))
        draws = waiting.draw[order]
        places = np.arange(len(draws)) - np.searchsorted(draws, draws)
        most = max(_MOST_ROUTES_SPLIT // self.batch.routes, 1)
        width = np.minimum(1 + self.solves // 16, (self.max_solves - self.solves) // 3)
        chosen = places < width.clip(1, most)[draws]
        if waiting.routes.size > _MOST_ROUTES_WAITING:
            chosen &= draws == draws[0]
        self.rounds[np.unique(draws[chosen])] += 1
        return chosen[np.argsort(order)]

    def _rounded(self, part: _Subproblems) -> Array:
        return heaviest_routes(self.batch, part.losses)

    def _solve_roundings(self, part: _Subproblems) -> None:
        """Those of the nearly legal, and now and then of any, in case the search is stopped."""
        rounds = self.rounds[part.draw]
        is_due = (rounds == 1) | ((rounds >= 8) & (np.log2(rounds) % 1 == 0))
        part = part.take(is_due | (part.conflict < _NEARLY_LEGAL))
        routes = self._rounded(part)
        differs = (routes != self.best_routes[part.draw]).any(axis=1)
        is_new = differs | ~self.best_is_solved[part.draw]
        if is_new.any():
            draws, routes = part.draw[is_new], routes[is_new]
            self._keep_best(draws, routes, self._solve(draws, routes, self._legal_cutoffs(draws)))

    def _keep_best(self, draws: Array, routes: Array, legal: Results) -> None:
        better = legal.objective >= self.best.objective[draws]
        rows = np.flatnonzero(better & (legal.violation <= FEASIBILITY_TOLERANCE))
        rows = rows[np.argsort(-legal.objective[rows], kind="stable")]
        rows = rows[np.unique(draws[rows], return_index=True)[1]]
        self.best = self.best.updated(draws[rows], legal.take(rows))
        self.best_routes[draws[rows]], self.best_is_solved[draws[rows]] = routes[rows], True

    def _split(self, parents: _Subproblems) -> _Subproblems:
        count = len(parents.draw)
        routes = np.concatenate(split_routes(self.batch, parents.routes, parents.split))
        twice = parents.take(np.tile(np.arange(count), 2))
        numbers = self.numbered + np.arange(2 * count)
        draws, self.numbered = twice.draw, self.numbered + 2 * count
        if self.settings.keep_tree:
            columns = parents.number, parents.split, numbers[:count], numbers[count:]
            self.splits |= {number: tuple(rest) for number, *rest in np.transpose(columns).tolist()}
        # A parent's prices bound both sides, and often well enough.
        inherited = bounds_at(self._convex(draws, routes), self._prices(twice.prices))
        sides = self._subproblems(numbers, draws, routes, inherited, twice.losses)
        kept = 1 - _LOSS_MARGIN * (twice.losses * ~routes).sum(axis=1)
        sides = sides._replace(
            estimate=twice.estimate * kept, splits_unsolved=twice.splits_unsolved + 1
        )
        needs_solve = (sides.bound > self._cutoffs(draws)) & ~self._would_stay(sides)
        if not needs_solve.any():
            return sides
        return _Subproblems.joined(sides.take(~needs_solve), self._solved(sides.take(needs_solve)))

    def _would_stay(self, part: _Subproblems) -> Array:
        """Those that a solve would be unlikely to set aside. A wrong guess only costs time."""
        draws, is_recent = part.draw, part.splits_unsolved <= _MOST_SPLITS_UNSOLVED
        # Under max-min the estimates are too high, since one user's loss is everyone's.
        is_high = is_recent & self.is_sum[draws] & (part.estimate > self._cutoffs(draws))
        holds_best = (part.routes >= self.best_routes[draws]).all(axis=1)
        is_sure = holds_best & self.best_is_solved[draws]
        return (is_high | is_sure) & (part.conflict >= _NEARLY_LEGAL)

    def _solved(self, part: _Subproblems) -> _Subproblems:
        draws, routes, is_legal = part.draw, part.routes, part.conflict == 0
        cutoffs = np.where(is_legal, self._legal_cutoffs(draws), self._cutoffs(draws))
        found = self._solve(draws, routes, cutoffs)
        self._keep_best(draws[is_legal], routes[is_legal], found.take(is_legal))
        solved = self._subproblems(part.number, draws, routes, found, _losses(self.batch, found))
        worse = ~(solved.bound < part.bound)
        solved.bound[worse], solved.prices[worse] = part.bound[worse], part.prices[worse]
        return solved

    def _report(self, waiting: _Subproblems) -> None:
        if len(self.batch) == 1:
            solves, value = self.solves.item(), self.best.objective.item()
            bound = waiting.bound.max(initial=self.leaf_bound[0]).item()
            report_iteration(solves, 1 - value / bound if bound > 0 else 0.0)
            self.history += [(solves, value, bound)] * self.settings.keep_history

    def _results(self) -> Results:
        seconds = (clock() - self.started) / max(len(self.batch), 1)
        history = tuple(self.history)
        runs = {
            run: replace(run, build_seconds=0.0, solve_seconds=seconds, history=history)
            for run in set(self.best.runs)
        }
        self.best.runs[:] = [runs[run] for run in self.best.runs]
        found = with_bounds(self.best, self.leaf_bound)._replace(iterations=self.solves)
        return found._replace(searches=self._trees()) if self.settings.keep_tree else found

    def _trees(self) -> Array:
        leaves, trees = _Subproblems.joined(*self.leaves), np.empty(len(self.batch), object)
        row_of = {number: row for row, number in enumerate(leaves.number.tolist())}
        for draw in range(len(trees)):
            waiting, splits, rows = [draw], [], []
            while waiting:
                split, *sides = self.splits.get(number := waiting.pop(), (LEAF,))
                splits.append(split)
                waiting += sides[::-1]
                rows += [] if sides else [row_of[number]]
            trees[draw] = Search(
                *map(frozen, (np.array(splits), *self._prices(leaves.prices[rows])))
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
