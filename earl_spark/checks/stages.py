"""The checks of a whole sequence of decisions: those of its stages, and whether enough patients followed it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import get_args

from earl_spark.checks.base import result
from earl_spark.errors import Problem
from earl_spark.results.checks import CheckResult, Status

# In effective patients. With fewer than the first, the value rests on the outcome models alone.
_TOO_FEW_FOLLOWERS, _FEW_FOLLOWERS = 11, 50


def check_followers(sizes: Sequence[float]) -> CheckResult:
    """`sizes` are by stage. The weights multiply, so they can thin out although each stage has overlap."""
    fewest = min(sizes)
    if fewest >= _FEW_FOLLOWERS:
        return result("followers", "pass", "Enough patients got what the rules would give them, at every stage.")
    is_too_few = fewest < _TOO_FEW_FOLLOWERS
    message = (
        f"{'Too few' if is_too_few else 'Few'} patients got what the rules would give them up to stage "
        f"{sizes.index(fewest) + 1}, so the value leans on the outcome models. Use more patients, or fewer stages."
    )
    return result("followers", "fail" if is_too_few else "warn", message)


def sequence_warnings(sizes: Sequence[float]) -> Iterator[Problem]:
    """`sizes` are the followers of each fixed sequence. Few residuals understate an error that few patients bear."""
    if thin := [str(number) for number, size in enumerate(sizes, 1) if size < _FEW_FOLLOWERS]:
        message = (
            f"Few patients got {len(thin)} of the {len(sizes)} fixed sequences (in the order listed: "
            f"{', '.join(thin)}). Their values, and the gains over them, lean on the outcome models, and their "
            "intervals may be too narrow. Use more patients, or fewer arms or stages."
        )
        yield Problem("rare_sequences", None, message)


def worst_of_stages(by_stage: Sequence[Sequence[CheckResult]]) -> list[CheckResult]:
    """Each check once, as the first of the stages that fared worst has it."""
    worst: dict[str, CheckResult] = {}
    for number, checks in enumerate(by_stage, 1):
        for check in checks:
            if check.code not in worst or _gravity(check) > _gravity(worst[check.code]):
                told = check if check.status == "pass" else replace(check, message=f"Stage {number}: {check.message}")
                worst[check.code] = told
    return list(worst.values())


def _gravity(check: CheckResult) -> tuple[int, bool]:
    return get_args(Status).index(check.status), bool(check.waived)
