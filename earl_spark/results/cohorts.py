"""How a cohort was built from long tables. docs/interface.md says what each field holds."""

from __future__ import annotations

from dataclasses import dataclass

from earl_spark.errors import Problem
from earl_spark.results.record import Inline, JsonDict, Omittable, Record, Shared, SharedCount

DESIGN_CODE = "design"


@dataclass(frozen=True, kw_only=True)
class CohortStep(Record):
    """`counts` has, by arm, the people who are left after the step."""

    step: Shared[str]
    counts: Shared[dict[str, int | None]]


@dataclass(frozen=True, kw_only=True)
class Dirt(Record):
    """One kind of flaw in the tables: `what` was counted, and the `reading` that it was given."""

    code: Shared[str]
    what: Shared[str]
    count: SharedCount
    reading: Shared[str]


@dataclass(frozen=True, kw_only=True)
class CohortAccount(Record):
    """`data_start` and `data_end` are the span that was studied, as ISO dates. An earlier release stored neither."""

    attrition: Shared[list[CohortStep]]
    dirt: Shared[list[Dirt]]
    data_start: Shared[Omittable[str | None]] = None
    data_end: Shared[Omittable[str | None]] = None


@dataclass(frozen=True, kw_only=True)
class CohortRun(Record):
    """What `earl-spark cohort` wrote. `settings` are those with which `train` reads it."""

    output: str
    engine: str
    n: int
    account: Inline[CohortAccount]
    settings: JsonDict
    warnings: list[Problem]
