"""A leader's best reply: local searches from several starts, each checked against the followers themselves."""

from collections.abc import Generator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from sklearn.utils import Bunch

from .._inputs import Array
from .._jit import clock
from ..engine._base_solver import fit_quietly
from ..engine._interrupts import Cancellation, deliver_interrupt
from ..inference._solving import FAILURES
from ..linalg._budget import OutOfTime, TooCostly, check_time, time_left, time_limit
from ..modeling._model import at_parameters, internals_of
from ..modeling.replies._replies import distant_reply
from ..solvers.auto._equilibrium_solver import EquilibriumSolver
from ..verify._kkt_criterion import KKTCriterion
from ._local_search import LocalSearch
from ._scaled import Scaled, sizes_of
from ._stackelberg import Stackelberg, parts_of_game

_FOLLOWER_ITERATIONS = 400  # they need a few dozen where they have an equilibrium
_ITERATIONS = 400  # of one start
_PENALTIES = (
    0.01,
    None,
    1.0,
    None,
    1e-3,
    None,
    0.1,
    1e-3,
)  # the first penalty of the starts, in turn; with None it keeps to its own branch
_HOLDS = 1e-9  # of its terms: the violation of a leader's rule
_WIDEST, _FARTHEST = 1e3, 1e9  # times its size: a range that samples fill, and how far the corners lie without one
_STARTS = 2, 12  # the fewest and the most by default
_EFFORT = 6000  # between those, the starts times the followers' unknowns
_SCANNED = 6  # values of each choice in a scan
_SCAN_EFFORT = 800_000  # the most solves of a scan, times the followers' unknowns
_SAMPLES = 4  # for each start


class Outcome(NamedTuple):
    """Where a search ended: w, the leader's cost there, which is infinite if w is not feasible, and a status."""

    w: Array
    cost: float
    status: str
    n_iter: int = 0


def _spread(
    here: Array, lower: Array, upper: Array, sizes: Array, count: int, fills: bool, rng: np.random.Generator
) -> Array:
    """Return a Latin hypercube. It stays within the sizes of the data, unless it ``fills`` bounds that are not huge."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], here.size), axis=0)
    reach = sizes * 10 ** rng.uniform(-0.5, 1, (count, 1))
    low = np.where(fills & (here - lower <= _WIDEST * sizes), lower, np.maximum(lower, here - reach))
    high = np.where(fills & (upper - here <= _WIDEST * sizes), upper, np.minimum(upper, here + reach))
    return np.clip(low + (strata + rng.random(strata.shape)) / max(count, 1) * (high - low), lower, upper)


class Replies:
    """The searches of one fit. ``time_for_search`` gives the seconds that are left for them."""

    def __init__(self, game: Stackelberg, units: Array, tol: float, seconds: float) -> None:
        self.leaders, self.program, self._followers = parts_of_game(game)
        self._tol = tol
        self.margin = time_left() - seconds if seconds < np.inf else 0.0  # for checking the last points
        self._dim = game.dim
        program = self.program
        self.first = program.lifted(np.clip(program.start, program.lower[: game.dim], program.upper[: game.dim]))
        found = None
        with suppress(OutOfTime):
            found = self.equilibrium(self.first)
        self.has_first = found is not None  # whether the followers have an equilibrium at the first start
        self.first = self.first if found is None else found
        self.sizes, self.outputs = sizes_of(program, units, self.first)

    @property
    def usual_starts(self) -> int:
        return int(np.clip(_EFFORT // self.leaders.size, *_STARTS))

    def time_for_search(self) -> float:
        return time_left() - self.margin

    def scaled(self, leader: int | None, w: Array) -> Scaled:
        return Scaled(self.program, leader, w, self.sizes, self.outputs)

    def cost(self, leader: int | None, w: Array) -> float:
        """Return a leader's cost at an equilibrium of the followers, or infinity if it breaks the leader's rules."""
        problem = self.scaled(leader, w)
        v = problem.clip(w / self.sizes)
        cost, c = problem.values(v)
        rows = self.program.slack_rows[self.program.rule_slacks - self.program.first_slack]
        holds = (np.abs(c[rows]) <= _HOLDS * (abs(problem.slopes(v)[1][rows]) @ np.maximum(1.0, np.abs(v)))).all()
        return float(cost) if holds and np.isfinite(cost) else np.inf

    def _model_at(self, w: Array) -> Any:
        """Return the followers' problem data at some choices, or raise ``ValueError``."""
        model = at_parameters(self._followers, self.leaders.parameters(w[self.program.choices]))
        if internals_of(model)[0].instance.system is not self.leaders.system:
            raise ValueError("The followers' conditions have another form there.")
        return model

    def equilibrium(self, w: Array, is_near: bool = False) -> Array | None:
        """Return w with the followers' reply to its choices, or ``None`` if none is found."""
        with suppress(*FAILURES, TooCostly):
            model = self._model_at(w)
            x0 = w[: model.dim] if is_near else None
            fit = EquilibriumSolver(x0=x0, tol=self._tol, max_iter=_FOLLOWER_ITERATIONS)
            fit_quietly(fit, [model])
            if fit.converged_:
                multipliers = internals_of(model)[0].row_multipliers(fit.solution_, fit.multipliers_)
                return self.program.lifted(np.r_[fit.solution_, multipliers, w[self.program.choices]])
        return None

    def is_equilibrium(self, w: Array) -> bool:
        """Tell whether the followers pass the usual test at w, with its multipliers."""
        with suppress(*FAILURES, TooCostly):
            data = internals_of(self._model_at(w))[0]
            linear = data.instance.linear
            x = w[: data.dim]
            multipliers = w[data.dim + linear.general]
            equal = linear.equal[linear.general]
            joined = data.instance.rows.joined(Bunch(ub=multipliers[~equal], eq=multipliers[equal]))
            criterion = KKTCriterion(data, self._tol, x, lambda: data.scaling)
            return criterion.accepts(criterion(x, multipliers=joined))
        return False

    def after_distant_reply(self, w: Array) -> Array | None:
        """Return w after a large move by which a follower gains, as one whose problem is not convex may."""
        with suppress(*FAILURES, TooCostly, OutOfTime):
            data = internals_of(self._model_at(w))[0]
            if (x := distant_reply(data.instance, w[: data.dim])) is not None:
                return np.r_[x, w[data.dim :]]
        return None

    def sampled(self, leader: int, w: Array, is_near: bool = False) -> Outcome:
        """Return the followers' reply to the choices in w, as a start."""
        found = self.equilibrium(w, is_near)
        if found is None:
            return Outcome(self.program.lifted(w[: self._dim]), np.inf, "infeasible")
        return Outcome(found, self.cost(leader, found), "stalled")

    def starts(self, leader: int, first: Outcome, count: int, rng: np.random.Generator) -> list[Outcome]:
        """Return the first start, the best of a sample of the leader's choices, and others that lie far from those."""
        program = self.program
        own = program.choices[program.owner == leader]
        total = (count - 1) * _SAMPLES
        here, lower, upper, sizes = (each[own] for each in (first.w, program.lower, program.upper, self.sizes))
        found = []
        samples = [_spread(here, lower, upper, sizes, total // 2, fills, rng) for fills in (True, False)]
        if total > _SAMPLES:  # two corners show whether the leader gains far away
            samples.append(np.clip(here + _FARTHEST * sizes * np.array([[-1], [1]]), lower, upper))
        for choices in np.vstack(samples):
            w = first.w.copy()
            w[own] = choices
            deliver_interrupt()
            if self.time_for_search() > 0:
                with suppress(OutOfTime), time_limit(self.time_for_search()):
                    found.append(self.sampled(leader, w))
        found.sort(key=lambda each: each.cost)
        # A corner that lies far beyond the data is a start only if nothing nearer is as good.
        near = [each for each in found if np.abs((each.w - first.w)[own] / sizes).max() <= _WIDEST]
        least = min(each.cost for each in (first, *near))
        found = [each for each in found if each.cost < least - self._tol] + near
        chosen = [first]
        points = np.array([each.w[own] / sizes for each in found]).reshape(len(found), own.size)
        distances = np.full(len(found), np.inf)  # from the nearest start so far
        for place in range(min(len(found), count - 1)):
            distances = np.minimum(distances, np.abs(points - chosen[-1].w[own] / sizes).sum(axis=1))
            best = place if place < count // 2 else int(np.argmax(distances))
            chosen.append(found[best])
            distances[best] = -1.0
        return chosen

    def scanned(self, leader: int, best: Outcome, rng: np.random.Generator) -> Outcome | None:
        """Return a start that differs from the best point where other values of single choices gain, if any do.

        Many choices, such as a bid for each hour, have too many combinations for whole starts to cover. This takes
        many solves, so it is only for affine followers.
        """
        program = self.program
        own = program.choices[program.owner == leader]
        if own.size < 2 or self.leaders.system.operator.degree > 1:
            return None
        most = _SCAN_EFFORT // self.leaders.size // _SCANNED
        here = base = best
        with suppress(OutOfTime), time_limit(self.time_for_search()):
            here = base = self.sampled(leader, best.w)  # the followers may break a tie otherwise than the leader would
            for place in rng.permutation(own)[:most, None]:
                at, lower, upper, size = (each[place] for each in (here.w, program.lower, program.upper, self.sizes))
                for value in _spread(at, lower, upper, size, _SCANNED, True, rng):
                    check_time()
                    w = here.w.copy()
                    w[place] = value
                    if (found := self.sampled(leader, w)).cost < here.cost - self._tol:
                        here = found
        return None if here is base else here

    def search(
        self, leader: int | None, start: Outcome, number: int | None, max_iter: int, is_last: bool = False
    ) -> Outcome:
        """Search from one start, and end no worse. One that ``is_last`` may use the margin of the time.

        Its ``number`` sets its first penalty, and with ``None`` it keeps to the branches around it.
        """
        penalty = None if number is None else _PENALTIES[number % len(_PENALTIES)]
        problem = self.scaled(leader, start.w)
        search = LocalSearch(problem, self._tol, min(max_iter, _ITERATIONS))
        best = start
        v = start.w / self.sizes
        if penalty is None and start.cost == np.inf and not is_last:
            penalty = _PENALTIES[0]
        for attempt in range(3):  # again from the followers' own reply, and last from the start's
            search.best = None
            try:
                with time_limit(self.time_for_search() + is_last * self.margin / 2):
                    v = v if penalty is None or attempt else search.relaxed(v, penalty, number or 0)
                    status = search.descend(v)
            except OutOfTime:
                status = "max_time"
            w = np.clip(
                (v if search.best is None else search.best) * self.sizes, self.program.lower, self.program.upper
            )
            w = self.program.lifted(w[: self._dim])
            with suppress(OutOfTime):
                if search.best is not None and self.is_equilibrium(w):
                    if (cost := self.cost(leader, w)) <= best.cost + self._tol:
                        return Outcome(w, cost, status, search.n_iter)
                elif status != "max_time" and (reply := self.equilibrium(w, is_near=True)) is not None:
                    best = min(best, Outcome(reply, self.cost(leader, reply), "stalled"), key=lambda each: each.cost)
                    if not attempt:
                        v = reply / self.sizes
                        continue
            if status in ("max_time", "max_iter"):
                return best._replace(status=status, n_iter=search.n_iter)
            if best.cost == np.inf or np.array_equal(v, best.w / self.sizes):
                break
            v = best.w / self.sizes
        return best._replace(n_iter=search.n_iter)

    def searches(
        self, leader: int, starts: list[Outcome], max_iter: int, n_jobs: Any
    ) -> Generator[Outcome, None, None]:
        """Yield the outcome of each start, in order."""
        cancellation = Cancellation()
        seconds = time_left()
        began = clock()

        def run(number: int, start: Outcome) -> Outcome:
            with cancellation.watched(), time_limit(seconds + began - clock()), np.errstate(all="ignore"):
                return self.search(leader, start, number, max_iter)

        jobs = (delayed(run)(*pair) for pair in enumerate(starts))
        try:
            yield from Parallel(n_jobs, require="sharedmem", return_as="generator")(jobs)
        finally:
            cancellation.requested = True
