"""How a check gives its result."""

from __future__ import annotations

from collections.abc import Iterable

from scipy.special import ndtri

from earl_spark.results.checks import CheckResult, Status


def result(code: str, status: Status, message: str, columns: Iterable[str] = ()) -> CheckResult:
    return CheckResult(code=code, status=status, columns=list(dict.fromkeys(columns)), message=message)


def critical_z(level: float, tests: int) -> float:
    """What any of several two-sided tests passes by chance with at most this probability (Bonferroni)."""
    return float(-ndtri(level / 2 / max(tests, 1)))
