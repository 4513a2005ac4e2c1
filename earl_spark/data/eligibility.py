"""What decides a row's treatment before the score does.

OVERRIDES is the one definition. Training, scoring in NumPy and on Spark, and rule.sql all go through it in order.
Of several arms, each can instead be ruled out by a condition of its own, and the scores decide among the others.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from earl_spark.core.arms import CONTROL, FREE, NO_ARM, TREATED
from earl_spark.core.design import Array
from earl_spark.data.columns import ArrowColumn
from earl_spark.data.conditions import TRUE, UNKNOWN, Condition, parse_condition
from earl_spark.errors import Problem


class Reason(IntEnum):
    """Why a row gets its treatment. From NO_DECISION on, it does not face the decision."""

    SCORE = 0
    USUALLY_TREATED = 1
    USUALLY_UNTREATED = 2
    MUST_TREAT = 3
    NEVER_TREAT = 4
    NEVER_TREAT_UNKNOWN = 5
    NO_ARM_LEFT = 6
    NO_DECISION = 7
    NO_DECISION_UNKNOWN = 8


REASON_NAMES = tuple(reason.name.lower() for reason in Reason)
REASONS_IN_TRAINING = tuple(reason for reason in Reason if reason < Reason.NO_ARM_LEFT)


@dataclass(frozen=True)
class Override:
    """Where the named `test` is true, a row gets `arm`. With a `reason_if_unknown`, also where the test is null."""

    test: str
    arm: int
    reason: Reason
    reason_if_unknown: Reason | None = None


NOT_FACED = "when"
# The first that applies decides. A contraindication that is unknown counts as present.
OVERRIDES = (
    Override(NOT_FACED, NO_ARM, Reason.NO_DECISION, reason_if_unknown=Reason.NO_DECISION_UNKNOWN),
    Override("never_treat", CONTROL, Reason.NEVER_TREAT, reason_if_unknown=Reason.NEVER_TREAT_UNKNOWN),
    Override("must_treat", TREATED, Reason.MUST_TREAT),
    Override("usually_treated", TREATED, Reason.USUALLY_TREATED),
    Override("usually_untreated", CONTROL, Reason.USUALLY_UNTREATED),
)


USUAL_TESTS = {CONTROL: "usually_treated", TREATED: "usually_untreated"}
"""The test that holds where the data have nothing to say for this one of two arms."""


def with_overrides(reasons: Array, truths: Mapping[str, Array]) -> Array:
    """Each row's Reason (n,) after these tests, which are keyed by name. A row that is already decided stays so."""
    reasons = reasons.astype(np.int8)
    for override in OVERRIDES:
        if override.test not in truths:
            continue
        truth = truths[override.test]
        undecided = reasons == Reason.SCORE
        reasons[undecided & (truth == TRUE)] = override.reason
        if override.reason_if_unknown is not None:
            reasons[undecided & (truth == UNKNOWN)] = override.reason_if_unknown
    return reasons


def with_barred_arms(reasons: Array, allowed: Array | None, barred: Array) -> tuple[Array, Array | None]:
    """Each row's Reason (n,), and of several arms those that it may get, without the arms (n, K) that are `barred`."""
    if barred.shape[1] == 2:
        return with_overrides(reasons, {test: barred[:, arm] for arm, test in USUAL_TESTS.items()}), None
    allowed = np.ones_like(barred) if allowed is None else allowed
    left = allowed & ~barred
    # Where no arm would be left, the data speak for none, and the score decides as before.
    loses_some = left.any(axis=1) & (left != allowed).any(axis=1)
    reasons = np.where(loses_some & (reasons == Reason.SCORE), Reason.USUALLY_UNTREATED, reasons).astype(np.int8)
    return reasons, np.asfortranarray(np.where(loses_some[:, None], left, allowed))


@dataclass(frozen=True)
class Eligibility:
    """Each row's Reason (n,). `flags` marks, by setting, the rows that a condition applies to."""

    reasons: Array
    flags: dict[str, Array]


def judge(
    conditions: Sequence[Condition], arms: int, read_column: Callable[[str], ArrowColumn], size: int
) -> Eligibility:
    """By `must_treat` and `never_treat` alone."""
    truths = {condition.setting: condition.truth(read_column, size) for condition in conditions}
    if arms == 2 or not conditions:
        reasons = with_overrides(np.full(size, Reason.SCORE), truths)
        return Eligibility(reasons, {setting: np.isin(reasons, reasons_of(setting)) for setting in truths})
    by_arm = np.array(list(truths.values()))
    ruled_out = np.count_nonzero(by_arm, axis=0)
    cases = {
        Reason.NO_ARM_LEFT: ruled_out == arms,
        Reason.NEVER_TREAT_UNKNOWN: (by_arm == UNKNOWN).any(axis=0),
        Reason.NEVER_TREAT: ruled_out > 0,
    }
    reasons = np.select(list(cases.values()), list(cases), Reason.SCORE).astype(np.int8)
    return Eligibility(reasons, {setting: truth != 0 for setting, truth in truths.items()})


def allowed_arms(conditions: Sequence[Condition], arms: int, flag_of: Callable[[str], Array]) -> Array | None:
    """(n, K), from each setting's flag (n,). None unless a condition rules out one of several arms."""
    ruled_out = {each.arm: flag_of(each.setting) for each in conditions if each.arm is not None}
    if not ruled_out:
        return None
    allowed = np.ones((len(next(iter(ruled_out.values()))), arms), bool, order="F")
    for arm, flag in ruled_out.items():
        allowed[:, arm] = flag == 0
    return allowed


def ruling_out(arm: int, label: object, text: str) -> Condition:
    return parse_condition(text, f"never_treat.{label}", arm)


def not_facing(when: Condition) -> Condition:
    """The test of NOT_FACED. The new line ends any comment."""
    return parse_condition(f"NOT ({when.text}\n)", NOT_FACED)


def reasons_of(test: str) -> list[Reason]:
    """The reasons that this test can give."""
    override = next(override for override in OVERRIDES if override.test == test)
    return [reason for reason in (override.reason, override.reason_if_unknown) if reason is not None]


def forced_arms(reasons: Array) -> Array:
    """Of two arms, the one (n,) that each row's Reason leaves it. Or FREE, or NO_ARM."""
    arm_by_reason = np.full(len(Reason), FREE, np.int8)
    arm_by_reason[Reason.NO_ARM_LEFT] = NO_ARM
    for override in OVERRIDES:
        arm_by_reason[reasons_of(override.test)] = override.arm
    return arm_by_reason[reasons]


def flag_name(setting: str) -> str:
    """Eligibility steers treatment, so the nuisance models see it as a covariate of this name."""
    return f"({setting})"


def unknown_eligibility(rows: str) -> Problem:
    message = (
        f"never_treat is unknown in {rows} rows, where a value is missing, so they do not get the treatment. "
        "To decide otherwise, use COALESCE or IS NULL in it."
    )
    return Problem("unknown_eligibility", None, message)
