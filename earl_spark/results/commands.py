"""What `compare`, `evaluate`, `retrain`, `check` and `score` find. docs/interface.md says what each field holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from earl_spark.core.inference.intervals import Estimate
from earl_spark.errors import Problem
from earl_spark.results.cohorts import CohortAccount
from earl_spark.results.groups import Evaluation, FittedRule
from earl_spark.results.record import Inline, Omittable, Record, Shared, SharedCount


@dataclass(frozen=True, kw_only=True)
class Method(Record):
    """`rule` holds the method's settings."""

    name: Shared[str]
    file: Shared[str]
    rule: Shared[dict[str, object]]
    converged: Shared[bool]
    n_recommended: SharedCount
    fitted: Shared[Inline[FittedRule]]
    evaluation: Shared[Inline[Evaluation]]


@dataclass(frozen=True, kw_only=True)
class MethodDifference(Record):
    first: Shared[str]
    second: Shared[str]
    gain: Shared[Estimate]


@dataclass(frozen=True, kw_only=True)
class Agreement(Record):
    names: Shared[list[str]]
    matrix: Shared[list[list[float | None]]]


@dataclass(frozen=True, kw_only=True)
class Comparison(Record):
    methods: Shared[list[Method]]
    differences: Shared[list[MethodDifference]]
    agreement: Shared[Agreement]


@dataclass(frozen=True, kw_only=True)
class EvaluatedRule(Record):
    """`guideline` is None for a saved rule."""

    guideline: Shared[str | None]


@dataclass(frozen=True, kw_only=True)
class AgainstChampion(Record):
    gain: Shared[Estimate]
    share_changed: Shared[float | None]
    drift: Shared[dict[str, float]]
    largest_drift: Shared[float]


@dataclass(frozen=True, kw_only=True)
class Decision(Record):
    """`promoted` is not known until MLflow has answered."""

    decision: Shared[Literal["promote", "refuse", "unchanged"]]
    reasons: Shared[list[str]]
    promoted: Shared[Omittable[bool | None]] = None


@dataclass(frozen=True, kw_only=True)
class Retraining(Decision):
    champion_version: Shared[str | None]
    against: Shared[Inline[AgainstChampion | None]]
    gates: Shared[dict[str, bool]]


@dataclass(frozen=True, kw_only=True)
class ColumnReading(Record):
    name: str
    used_as: list[str]
    holds: str
    read_as: str
    missing: int | None


@dataclass(frozen=True, kw_only=True)
class AttritionStep(Record):
    step: str
    rows: int


@dataclass(frozen=True, kw_only=True)
class Check(Record):
    problems: list[Problem]
    columns: list[ColumnReading]
    steps: list[AttritionStep]
    warnings: list[Problem]
    engine: str
    cohort: Omittable[CohortAccount | None] = None


@dataclass(frozen=True, kw_only=True)
class ScoringRun(Record):
    output: str
    engine: str
    n: int
    warnings: list[Problem]
    source_version: Omittable[int | None] = None
    cohort: Omittable[CohortAccount | None] = None
