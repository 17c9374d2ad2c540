"""The report of ``check_problem``. A pickled ``Finding`` names this module, so it keeps its path."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from .._inputs import Array, show_point
from .._storage import current, versioned

PROVED, SAMPLED, FAILED = "proved", "sampled", "failed"


class Finding(NamedTuple):
    """What came of testing one assumption. ``counterexample`` maps the names in ``detail`` to points."""

    status: str
    detail: str
    counterexample: dict[str, Array] | None = None


class Report(Mapping[str, Finding]):
    """The findings of :func:`check_problem`, by assumption. Print it to read it.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> report = ep.check_problem(ep.datasets.make_segment_problem())
    >>> isinstance(report, ep.Report), report.ok, report["monotone"].status
    (True, True, 'proved')
    """

    def __init__(self, findings: dict[str, Finding]) -> None:
        self._findings = findings

    def __getstate__(self) -> dict[str, Any]:
        return versioned({"findings": {name: tuple(finding) for name, finding in self.items()}})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._findings = {name: Finding(*entry) for name, entry in current(type(self), state)["findings"].items()}

    def __getitem__(self, name: str) -> Finding:
        return self._findings[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._findings)

    def __len__(self) -> int:
        return len(self._findings)

    @property
    def ok(self) -> bool:
        """Whether no assumption failed."""
        return all(finding.status != FAILED for finding in self.values())

    def __repr__(self) -> str:
        lines = []
        for name, (status, detail, points) in self.items():
            lines.append(f"{name:<15} {status.upper() if status == FAILED else status}: {detail}")
            lines += [f"{'':<17} {key} = {show_point(point)}" for key, point in (points or {}).items()]
        return "\n".join(lines)
