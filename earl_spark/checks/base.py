"""How a check gives its result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import get_args

from scipy.special import ndtri

from earl_spark.data.encoding import Encoding
from earl_spark.results.checks import CheckResult, Status


def result(code: str, status: Status, message: str, columns: Iterable[str] = ()) -> CheckResult:
    return CheckResult(code=code, status=status, columns=list(dict.fromkeys(columns)), message=message)


def worst_of(by_arm: Mapping[int, CheckResult], encoding: Encoding) -> CheckResult:
    """One result, from those of each arm against the rest. It has the words of the first that is worst."""
    worst = max(by_arm.values(), key=lambda check: get_args(Status).index(check.status))
    if worst.status == "pass" or encoding.arm_count == 2:
        return worst
    alike = {arm: check for arm, check in by_arm.items() if check.status == worst.status}
    first, *others = (encoding.arm_names[arm] for arm in alike)
    likewise = f" The same check flags {', '.join(others)}." if others else ""
    columns = [column for check in alike.values() for column in check.columns]
    return result(worst.code, worst.status, f"For {first} against the other arms: {worst.message}{likewise}", columns)


def critical_z(level: float, tests: int) -> float:
    """What any of several two-sided tests passes by chance with at most this probability (Bonferroni)."""
    return float(-ndtri(level / 2 / max(tests, 1)))
