"""One fit of a game: the starts of one leader, the turns of several, or a proof."""

from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from .._inputs import Array
from .._jit import clock
from ..linalg._budget import time_limit
from ._exact import GAP, prove
from ._replies import Outcome, Replies

_PATIENCE = 8  # rounds in which the leaders' moves must halve
_CLEAR_GAIN = 100.0  # times tol: a gain that is no error of the searches


class Ending(NamedTuple):
    """The point of a fit, its status, why it did not converge, and any proven bound on the scaled cost."""

    w: Array
    status: str
    reason: str = ""
    bound: float | None = None


class Fit:
    """The state of one fit. ``rows`` gets an entry for each start."""

    def __init__(
        self,
        replies: Replies,
        n_starts: int,
        tol: float,
        max_iter: int,
        n_jobs: Any,
        rng: np.random.Generator,
        bar: Any,
    ) -> None:
        self._replies = replies
        self._n_starts = n_starts
        self._tol = tol
        self._max_iter = max_iter
        self._n_jobs = n_jobs
        self._rng = rng
        self._bar = bar
        self._began = clock()
        self.n_iter = 0
        self.rows: list[dict[str, Any]] = []

    def objective(self, leader: int, cost: float) -> float:
        """Return a scaled cost in the leader's own units and sense."""
        return cost * self._replies.outputs[leader] * (-1 if self._replies.leaders.maximises(leader) else 1) + 0.0

    def _record(self, leader: int, outcome: Outcome) -> None:
        self.n_iter += outcome.n_iter
        objective = self.objective(leader, outcome.cost) if outcome.cost < np.inf else np.nan
        row = dict(leader=leader, objective=objective, status=outcome.status)
        self.rows.append(row | dict(iteration=self.n_iter, time=clock() - self._began))
        self._bar.set_postfix_str(f"objective={objective:.6g}", refresh=False)
        self._bar.update()

    def _limit(self) -> str:
        """Return the status of a fit that may not go on, or ""."""
        return (
            "max_time" if self._replies.time_for_search() <= 0 else "max_iter" if self.n_iter >= self._max_iter else ""
        )

    def _first(self) -> Outcome:
        replies = self._replies
        return Outcome(replies.first, replies.cost(0, replies.first) if replies.has_first else np.inf, "stalled")

    def _best(self, outcomes: list[Outcome]) -> Outcome:
        """Return the first outcome that is as good as any, and of those one that has converged."""
        least = min(each.cost for each in outcomes)
        equals = [each for each in outcomes if each.cost <= least + _CLEAR_GAIN * self._tol]
        return min(equals, key=lambda each: each.status != "converged")

    def _reply(self, leader: int, first: Outcome, n_starts: int) -> Outcome:
        replies = self._replies
        starts = replies.starts(leader, first, n_starts, self._rng)
        left = self._max_iter - self.n_iter
        outcomes = []
        with closing(replies.searches(leader, starts[:left], max(1, left // len(starts)), self._n_jobs)) as searches:
            for outcome in searches:
                self._record(leader, outcome)
                outcomes.append(outcome)
        best = self._best([*outcomes, *starts])
        if best.status in ("max_iter", "stalled") and best.cost < np.inf and not self._limit():
            best = replies.search(leader, best, None, self._max_iter - self.n_iter)
            self._record(leader, best)
        return best if best.status in ("converged", "diverged") else best._replace(status=self._limit() or best.status)

    def _ending(self, leader: int, best: Outcome) -> Ending:
        who = self._replies.leaders.who(leader)
        if best.cost == np.inf:
            reason = f"it found no choice of {who} that meets its constraints at an equilibrium of the followers"
            return Ending(best.w, self._limit() or "infeasible", reason)
        reasons = {
            "converged": "",
            "diverged": f"{who} gains without limit, so its problem seems unbounded. Bound its choices",
        }
        return Ending(best.w, best.status, reasons.get(best.status, f"{who} may still gain by a small move"))

    def of_one_leader(self) -> Ending:
        return self._ending(0, self._reply(0, self._first(), self._n_starts))

    def with_proof(self) -> Ending:
        """Give SCIP the best local optimum, and make an exact equilibrium of its answer."""
        replies = self._replies
        with time_limit(replies.time_for_search() / 2 + replies.margin):
            best = self._reply(0, self._first(), self._n_starts)
        problem = replies.scaled(0, best.w)
        proof = prove(
            problem, problem.clip(best.w / replies.sizes) if best.cost < np.inf else None, replies.time_for_search()
        )
        if (
            proof.v is not None
            and problem.values(proof.v)[0] < best.cost - GAP * (best.status == "converged") + GAP / 2
        ):
            start = Outcome(proof.v * replies.sizes, np.inf, "stalled")
            found = replies.search(0, start, None, self._max_iter, is_last=True)
            self._record(0, found)
            best = self._best([best, found])
        bound = min(proof.bound, best.cost)
        if best.cost - bound <= _CLEAR_GAIN * GAP * max(1.0, abs(bound)) and np.isfinite(bound):
            return Ending(best.w, "converged", "", bound)
        if proof.status == "infeasible" and best.cost == np.inf:
            return Ending(
                best.w, "infeasible", "no choice meets the constraints at an equilibrium of the followers", bound
            )
        if proof.status in ("unbounded", "inforunbd") or best.status == "diverged":
            return self._ending(0, best._replace(status="diverged"))._replace(bound=bound)
        reason = f"it has proved only that the objective is no better than {self.objective(0, bound):.6g}"
        if proof.status == "timelimit":
            return Ending(best.w, "max_time", reason, bound)
        return Ending(
            best.w, "stalled", f"{reason}. The followers may be stationary there, and yet gain by a move", bound
        )

    def in_turns(self) -> Ending:
        """Let the leaders reply in turn, by local searches. When they rest, each tries all its starts."""
        replies = self._replies
        leaders = range(replies.program.n_leaders)
        choices = replies.program.choices
        w = replies.first
        is_equilibrium = replies.has_first

        def here(leader: int) -> Outcome:
            return Outcome(w, replies.cost(leader, w) if is_equilibrium else np.inf, "stalled")

        moves: list[float] = []
        is_global = True
        while not self._limit():
            before = w
            gains = []
            for leader in leaders:
                start = here(leader)
                best = self._reply(leader, start, self._n_starts if is_global else 1)
                if best.status == "diverged":
                    return self._ending(leader, best)
                gains.append(start.cost - best.cost if best.status == "converged" else np.inf)
                if best.cost < np.inf:
                    w = best.w
                    is_equilibrium = True
            moves.append(float(np.abs((w - before) / replies.sizes)[choices].max()))
            is_slow = len(moves) > _PATIENCE and min(moves[-_PATIENCE:]) >= min(moves[:-_PATIENCE]) / 2
            is_at_rest = moves[-1] <= 10 * self._tol or (is_slow and max(gains) <= self._tol)
            if not (is_at_rest or is_slow):
                is_global = False
                continue
            outcomes = [(here(leader), self._reply(leader, here(leader), self._n_starts)) for leader in leaders]
            gainers = [
                k
                for k, (start, best) in enumerate(outcomes)
                if not start.cost <= best.cost + _CLEAR_GAIN * self._tol or best.cost == np.inf
            ]
            if not gainers and all(best.status == "converged" for _, best in outcomes):
                return Ending(w, "converged")
            if is_slow or self._limit() or not gainers:
                words = [self._gain_words(k, *outcomes[k]) for k in gainers] or ["a leader may still gain"]
                reason = (
                    f"the leaders' replies did not settle, so the game may have no equilibrium: {', and '.join(words)}"
                )
                return Ending(w, self._limit() or "stalled", reason)
            w = outcomes[gainers[0]][1].w if outcomes[gainers[0]][1].cost < np.inf else w
        return Ending(w, self._limit(), "the leaders' replies had not settled yet")

    def _gain_words(self, leader: int, start: Outcome, best: Outcome) -> str:
        who = self._replies.leaders.who(leader)
        if start.cost == np.inf:
            return f"the constraints of {who} do not hold"
        return f"{who} still gains {abs(self.objective(leader, start.cost - best.cost)):.3g}"
