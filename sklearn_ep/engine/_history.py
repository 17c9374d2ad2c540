"""The record of a run, in bounded memory."""

from typing import Any

import numpy as np

from .._inputs import Array

MAX_ROWS = 10_000  # more than a plot can show, in half a megabyte
_ROW = np.dtype(
    [
        ("iteration", np.int64),
        ("residual", float),
        ("time", float),
        ("n_prox", np.int64),
        ("n_operator", np.int64),
        ("exact", bool),
    ]
)
COLUMNS: tuple[str, ...] = _ROW.names or ()
_FIRST_ROWS = 32  # enough for Newton's method


def single_rows(residuals: Array, time: float, n_operator: Array) -> list[dict[str, Array]]:
    """Return the columns for each of some fits that took one step, with no subproblems."""
    counts = np.zeros((residuals.size, 3), np.int64)
    counts[:, 0] = 1
    counts[:, 2] = n_operator
    reals = np.empty((residuals.size, 2))
    reals[:, 0] = residuals
    reals[:, 1] = time
    columns = counts[:, :1], reals[:, :1], reals[:, 1:], counts[:, 1:2], counts[:, 2:], counts[:, :1] > 0
    return [dict(zip(COLUMNS, [column[row] for column in columns])) for row in range(residuals.size)]


class History:
    """Keeps every ``stride``-th iteration and the latest, and doubles the stride when it is full."""

    def __init__(self) -> None:
        self.rows = np.empty(_FIRST_ROWS, _ROW)
        self.count = 0
        self.stride = 1
        self.recorded: dict[int, dict[str, Any]] = {}  # the user's own measures, by iteration

    def _make_room(self, iteration: int) -> None:
        """Thin the rows so that those up to ``iteration`` fit. The latest gives way unless it is due."""
        if len(self.rows) < min(iteration, MAX_ROWS):
            first = self.rows
            self.rows = np.empty(MAX_ROWS, _ROW)
            self.rows[: len(first)] = first
        if self.stride > 1 and self.rows["iteration"][self.count - 1] % self.stride:
            self.count -= 1
        while iteration > MAX_ROWS * self.stride:
            self.stride *= 2
            kept = self.rows[: self.count]
            kept = kept[kept["iteration"] % self.stride == 0]
            self.count = len(kept)
            self.rows[: self.count] = kept

    def append(self, iteration: int, estimate: float, time: float, work: Array) -> None:
        if iteration > _FIRST_ROWS:
            self._make_room(iteration)
        self.rows[self.count] = iteration, estimate, time, *work.tolist(), False
        self.count += 1

    def extend(self, last: int, log: Array, began: float, ended: float) -> None:
        """Add a compiled chunk of (estimate, subproblems, calls), whose time is spread evenly over it."""
        self._make_room(last)
        first = last - len(log) + 1
        thresholds = np.append(np.arange(-first % self.stride, len(log) - 1, self.stride), len(log) - 1)
        rows = self.rows[self.count : self.count + thresholds.size]
        rows["iteration"] = first + thresholds
        rows["exact"] = False
        rows["residual"], rows["n_prox"], rows["n_operator"] = log[thresholds].T
        rows["time"] = began + (ended - began) * (thresholds + 1) / len(log)
        self.count += thresholds.size

    def confirm(self, iteration: int, residual: float, time: float, work: Array, exact: bool = True) -> None:
        """Replace the latest estimate by the residual that the criterion found."""
        self.count = self.count or 1
        self.rows[self.count - 1] = iteration, residual, time, *work.tolist(), exact

    def record(self, iteration: int, measures: dict[str, Any]) -> None:
        """Add the user's measures to the latest row."""
        self.recorded[iteration] = measures
        if len(self.recorded) > 2 * MAX_ROWS:
            self.recorded = {kept: self.recorded[kept] for kept in self.rows["iteration"][: self.count].tolist()}

    def columns(self) -> dict[str, Array]:
        rows = self.rows[: self.count]
        found: dict[str, Array] = {name: rows[name].copy() for name in COLUMNS}
        if self.recorded:
            kept = [self.recorded[iteration] for iteration in found["iteration"].tolist()]
            found |= {name: np.array([measures[name] for measures in kept]) for name in kept[0]}
        return found
