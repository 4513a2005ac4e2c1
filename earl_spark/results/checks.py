"""Whether a result can be believed: checks, negative controls and sensitivity. docs/checks.md explains them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from earl_spark.core.inference.intervals import Estimate
from earl_spark.data.labels import LabelValue
from earl_spark.results.record import Omittable, Record, Shared

COMPETING_CODE = "competing"
Status = Literal["pass", "warn", "fail"]
Verdict = Literal["tailor", "treat_all", "treat_none", "fixed_sequence", "unclear", "withheld"]


@dataclass(frozen=True, kw_only=True)
class CheckResult(Record):
    """A check that failed and was `waived` has the status warn."""

    code: Shared[str]
    status: Shared[Status]
    columns: Shared[list[str]]
    message: Shared[str]
    waived: Shared[Omittable[bool | None]] = None


@dataclass(frozen=True, kw_only=True)
class NegativeControl(Record):
    """With several arms there is one for each `arm` but the first, which it is compared with."""

    outcome: Shared[str]
    arm: Shared[Omittable[LabelValue | None]] = None
    ate: Shared[Estimate]


@dataclass(frozen=True, kw_only=True)
class Robustness(Record):
    """How strong a hidden confounder must be to explain one estimate away. Only a 0/1 outcome has an `e_value`."""

    robustness_value: Shared[float]
    e_value: Shared[float | None]


@dataclass(frozen=True, kw_only=True)
class Sensitivity(Record):
    """`gain` is keyed by treat_all and treat_none."""

    ate: Shared[Robustness]
    gain: Shared[dict[str, Robustness]]


@dataclass(frozen=True, kw_only=True)
class CovariateStrength(Record):
    """The shares of the outcome's and the weights' variance that it explains, and both as one robustness value."""

    covariate: Shared[str]
    outcome_share: Shared[float]
    treatment_share: Shared[float]
    strength: Shared[float]
