"""The records of all the stages in one table, and each stage's view of them.

What only one stage has, such as its `reason`, stands under that stage's prefix.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.core.hashing import combine
from earl_spark.core.nuisance.censoring import Status
from earl_spark.data.conditions import FALSE, TRUE, UNKNOWN, Condition
from earl_spark.data.eligibility import flag_name, judge
from earl_spark.data.records import allowed_in, array, is_missing, labels, numbers, to_records, with_column
from earl_spark.data.roles import Roles, distinct
from earl_spark.rules.columns import Surprises
from earl_spark.steps.incumbent import Incumbent


@dataclass(frozen=True)
class Timing:
    """A decision is made `at` this time on the `clock`, a column of the time followed."""

    clock: str
    at: float

    def limit(self, truth: Array, records: pa.Table, roles: Roles) -> Array:
        """Who faces it, from the `truth` of its `when`. Nobody does whose follow-up has ended by then."""
        followed = numbers(records, self.clock)
        if roles.follow_up is not None:
            has_ended = numbers(records, roles.follow_up.event.name) != Status.CENSORED
        elif roles.outcome in roles.labels:
            has_ended = ~is_missing(labels(records, roles.outcome))
        else:
            has_ended = ~np.isnan(numbers(records, roles.outcome))
        is_last_seen = followed == self.at
        # Of those who were lost at that very time, only the ones with a treatment are known to have come to it.
        was_lost_first = is_last_seen & (truth == TRUE) & is_missing(labels(records, roles.treatment))
        is_over = (followed < self.at) | (is_last_seen & has_ended)
        return np.select([is_over, was_lost_first], [FALSE, UNKNOWN], truth).astype(np.int8)


@dataclass(frozen=True)
class StageReading:
    roles: Roles
    when: Condition | None
    incumbent: Incumbent | None
    timing: Timing | None


def faces_name(index: int) -> str:
    """Of the number that tells who faces this stage: TRUE, FALSE or UNKNOWN."""
    return f"(stage {index + 1})"


def flag_of_stage(flag: str, index: int) -> str:
    """The name under which every stage can read this one's flag of eligibility."""
    return faces_name(index) + flag


def when_truth(records: pa.Table, index: int) -> Array:
    return array(records, f"number:{faces_name(index)}")


def faces(records: pa.Table, index: int) -> Array:
    return when_truth(records, index) == TRUE


def stage_view(records: pa.Table, index: int) -> pa.Table:
    """The rows that face this stage, as the records of a cohort."""
    prefix = _prefix(index)
    names = {name.removeprefix(prefix): name for name in sorted(records.column_names, key=lambda name: prefix in name)}
    view = records.select(list(names.values())).rename_columns(list(names))
    is_facing = faces(records, index)
    return view if is_facing.all() else view.filter(is_facing)


def staged_records(table: pa.Table, stages: Sequence[StageReading]) -> tuple[pa.Table, dict[int, Surprises]]:
    """Also the surprises of any incumbent, by stage."""
    records = to_records(table, _of_all([stage.roles for stage in stages]))
    content = [array(records, "content" if "content" in records.column_names else "key")]
    surprises = {}
    for index, stage in enumerate(stages):
        truth = np.full(len(table), TRUE, np.int8) if stage.when is None else stage.when.truth(table.column, len(table))
        if stage.timing is not None:
            truth = stage.timing.limit(truth, records, stage.roles)
        eligibility = judge(stage.roles.conditions, stage.roles.arm_count, table.column, len(table))
        flags = {flag_name(setting): flag.astype(np.int8) for setting, flag in eligibility.flags.items()}
        content += [truth, *flags.values()]
        of_stage = pa.table({"reason": eligibility.reasons, "cluster": records["cluster"]})
        for name, flag in flags.items():
            of_stage = with_column(of_stage, f"number:{name}", flag)
            records = with_column(records, f"number:{flag_of_stage(name, index)}", flag)
        if stage.incumbent is not None:
            of_stage, surprises[index] = stage.incumbent.mark(of_stage, table, allowed_in(of_stage, stage.roles))
        records = with_column(records, f"number:{faces_name(index)}", truth)
        for name in of_stage.drop_columns(["cluster"]).column_names:
            records = records.append_column(_prefix(index) + name, of_stage[name])
    return with_column(records, "content", combine(content, len(table))), surprises


def without_columns(records: pa.Table, names: Collection[str]) -> pa.Table:
    """Without these of the user's columns, however they were read."""
    stored = {f"{kind}:{name}" for kind in ("number", "label", "codes") for name in names}
    return records.select([column for column in records.column_names if column not in stored])


def _prefix(index: int) -> str:
    return f"\0{index}\0"


def _of_all(stages: Sequence[Roles]) -> Roles:
    """Reads each column in every way that any stage does."""
    flags = {flag for roles in stages for flag in roles.flags}

    def in_any(by_stage: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
        return distinct(*(name for names in by_stage for name in names if name not in flags))

    return replace(
        stages[0],
        conditions=(),
        covariates=in_any(roles.covariates for roles in stages),
        numbers=in_any(roles.numbers for roles in stages),
        labels=in_any(roles.labels for roles in stages),
        code_lists=in_any(roles.code_lists for roles in stages),
    )
