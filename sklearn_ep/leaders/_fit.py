"""One fit of a game: the starts of one leader, the turns of several, or a proof."""

from contextlib import closing, suppress
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from .._inputs import Array
from .._jit import clock
from ..linalg._budget import OutOfTime, time_limit
from ._exact import GAP, prove
from ._replies import Outcome, Replies

_PATIENCE = 8  # rounds in which the leaders' moves must halve
_AT_REST = 10.0  # times tol: the largest move, and gain, of a round after which the leaders rest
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
        self._first = replies.first if replies.has_first else None
        self._n_starts = n_starts
        self._tol = tol
        self._max_iter = max_iter
        self._n_jobs = n_jobs
        self._rng = rng
        self._bar = bar
        self._began = clock()
        self._has_refused = False  # an outcome at which a follower gains by a large move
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
        if self._replies.time_for_search() <= 0:
            return "max_time"
        return "max_iter" if self.n_iter >= self._max_iter else ""

    def _best(self, outcomes: list[Outcome]) -> Outcome:
        """Return the first outcome that is as good as any, and of those one that has converged."""
        least = min(each.cost for each in outcomes)
        equals = [each for each in outcomes if each.cost <= least + _CLEAR_GAIN * self._tol]
        return min(equals, key=lambda each: each.status != "converged")

    def _winner(self, leader: int, outcomes: list[Outcome]) -> Outcome:
        """Return the best outcome at which no follower is found to gain by a large move.

        A search would gladly hold a follower at a poor local optimum. It then goes on from that follower's reply.
        """
        replies = self._replies
        for attempt in count():
            best = self._best(outcomes)
            if best.cost == np.inf or (moved := replies.after_distant_reply(best.w)) is None:
                break
            self._has_refused = True
            are_same = [np.allclose(each.w / replies.sizes, best.w / replies.sizes) for each in outcomes]
            outcomes = [each._replace(cost=np.inf) if same else each for each, same in zip(outcomes, are_same)]
            if attempt < self._n_starts and not self._limit():
                with suppress(OutOfTime):
                    start = replies.sampled(leader, moved, is_near=True)
                    self._record(leader, further := replies.search(leader, start, None, self._max_iter - self.n_iter))
                    outcomes += [further, start]
        return best

    def _reply(self, leader: int, first: Outcome, n_starts: int) -> Outcome:
        replies = self._replies
        starts = replies.starts(leader, first, n_starts, self._rng)
        left = self._max_iter - self.n_iter
        outcomes = []
        with closing(replies.searches(leader, starts[:left], max(1, left // len(starts)), self._n_jobs)) as searches:
            for outcome in searches:
                self._record(leader, outcome)
                outcomes.append(outcome)
                if outcome.status == "diverged" and outcome is self._best([*outcomes, *starts]):
                    break
        best = self._winner(leader, [*outcomes, *starts])
        may_scan = n_starts > 1 and best.status == "converged" and best.cost < np.inf and not self._limit()
        if may_scan and (start := replies.scanned(leader, best, self._rng)) is not None:
            self._record(leader, further := replies.search(leader, start, None, self._max_iter - self.n_iter))
            best = self._winner(leader, [best, further]) if further.status != "max_time" else best
        if best.status in ("max_iter", "stalled") and best.cost < np.inf and not self._limit():
            self._record(leader, further := replies.search(leader, best, None, self._max_iter - self.n_iter))
            best = self._winner(leader, [further, best])
        return best if best.status in ("converged", "diverged") else best._replace(status=self._limit() or "stalled")

    def _ending(self, leader: int, best: Outcome) -> Ending:
        who = self._replies.leaders.who(leader)
        if best.cost == np.inf:
            reason = f"it found no choice of {who} that meets its constraints at an equilibrium of the followers"
            return Ending(best.w, self._limit() or "infeasible", reason)
        reasons = {
            "converged": "",
            "diverged": f"{who} gains without limit, so its problem seems unbounded. Bound its choices",
        }
        doubt = f"{who} may still gain by a small move"
        if self._has_refused:
            doubt += ". It refused better points, at which a follower gains by a large move"
        return Ending(best.w, best.status, reasons.get(best.status, doubt))

    def of_one_leader(self) -> Ending:
        return self._ending(0, self._reply(0, self._at(0, self._first), self._n_starts))

    def with_proof(self) -> Ending:
        """Give SCIP the best local optimum, and make an exact equilibrium of its answer."""
        replies = self._replies
        with time_limit(replies.time_for_search() / 2 + replies.margin):
            best = self._reply(0, self._at(0, self._first), self._n_starts)
        if best.status == "diverged":
            return self._ending(0, best)._replace(bound=-np.inf)
        problem = replies.scaled(0, best.w)
        incumbent = problem.clip(best.w / replies.sizes) if best.cost < np.inf else None
        proof = prove(problem, incumbent, replies.time_for_search())
        if proof.v is not None and (best.status != "converged" or problem.values(proof.v)[0] < best.cost - GAP):
            found = replies.search(0, Outcome(proof.v * replies.sizes, np.inf, "stalled"), None, self._max_iter, True)
            self._record(0, found)
            best = self._winner(0, [best, found])
        if (proof.status in ("unbounded", "inforunbd") and best.cost < np.inf) or best.status == "diverged":
            return self._ending(0, best._replace(status="diverged"))._replace(bound=-np.inf)
        if best.cost == np.inf:
            ending = self._ending(0, best)._replace(bound=proof.bound)
            if proof.status == "infeasible":
                return ending._replace(reason="no choice meets the constraints at an equilibrium of the followers")
            return ending._replace(status="max_time" if proof.status == "timelimit" else "stalled")
        room = GAP * (_CLEAR_GAIN + abs(best.cost))
        bound = min(proof.bound, best.cost) if proof.bound <= best.cost + room else -np.inf  # or our point refutes it
        if best.cost - bound <= room:
            return Ending(best.w, "converged", "", bound)
        reason = f"it has proved only that the objective is no better than {self.objective(0, bound):.6g}"
        if proof.status == "timelimit":
            return Ending(best.w, "max_time", reason, bound)
        if bound == -np.inf:
            return Ending(best.w, "stalled", "SCIP met numerical trouble, which tighter bounds may cure", bound)
        return Ending(best.w, "stalled", f"{reason}, where the followers may be stationary and yet gain", bound)

    def _at(self, leader: int, w: Array | None) -> Outcome:
        """Return an equilibrium of the followers as a leader's start, or for ``None`` the bare first start."""
        replies = self._replies
        return (
            Outcome(replies.first, np.inf, "stalled") if w is None else Outcome(w, replies.cost(leader, w), "stalled")
        )

    def in_turns(self) -> Ending:
        """Let the leaders reply in turn, by local searches. At first, and when they rest, each tries all its starts."""
        replies = self._replies
        leaders = range(replies.program.n_leaders)
        w = self._first
        if any(self._at(leader, w).cost == np.inf for leader in leaders):  # no one leader may be able to mend that
            found = replies.search(None, self._at(0, None), None, self._max_iter)
            self.n_iter += found.n_iter
            w = found.w if found.cost < np.inf else w
        moves: list[float] = []
        while not self._limit():
            before = self._at(0, w).w
            gain = 0.0
            for leader in leaders:
                best = self._reply(leader, start := self._at(leader, w), 1 if moves else self._n_starts)
                if best.status == "diverged" or (w is None and best.cost == np.inf and leader == leaders[-1]):
                    return self._ending(leader, best)
                if best.cost < np.inf:
                    w = best.w
                    gain = max(gain, start.cost - best.cost)
            assert w is not None
            moves.append(float(np.abs((w - before) / replies.sizes)[replies.program.choices].max()))
            is_slow = len(moves) > _PATIENCE and min(moves[-_PATIENCE:]) >= min(moves[:-_PATIENCE]) / 2
            if is_slow or (moves[-1] <= _AT_REST * self._tol and gain <= _AT_REST * self._tol):
                gains, better, have_converged = self._gains(w)
                if not gains and have_converged:
                    return Ending(w, "converged")
                if is_slow or better is None:
                    doubts = ", and ".join(gains) or "a leader may still gain"
                    reason = f"the leaders' replies did not settle, so the game may have no equilibrium: {doubts}"
                    return Ending(w, self._limit() or "stalled", reason)
                w = better
        return Ending(self._at(0, w).w, self._limit(), "the leaders' replies had not settled yet")

    def _gains(self, w: Array) -> tuple[list[str], Array | None, bool]:
        """Return who gains at w from any start, one of those replies, and whether all the searches converged."""
        words = []
        better = None
        have_converged = True
        for leader in range(self._replies.program.n_leaders):
            who = self._replies.leaders.who(leader)
            best = self._reply(leader, start := self._at(leader, w), self._n_starts)
            have_converged &= best.status == "converged"
            if start.cost == np.inf:
                words.append(f"the constraints of {who} do not hold")
            elif start.cost > best.cost + _CLEAR_GAIN * self._tol:
                words.append(f"{who} still gains {abs(self.objective(leader, start.cost - best.cost)):.3g}")
            if better is None and best.cost < start.cost - _CLEAR_GAIN * self._tol:
                better = best.w
        return words, better, have_converged
