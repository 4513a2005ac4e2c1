"""How the cohort was read, and how well its arms can be compared. docs/interface.md says what each field holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from earl_spark.data.labels import LabelValue
from earl_spark.errors import Problem
from earl_spark.results.checks import CovariateStrength
from earl_spark.results.record import Inline, Omittable, Record, Shared, SharedCount


@dataclass(frozen=True, kw_only=True)
class Events(Record):
    """Of a censored outcome: the column, and how all the rows end, before the horizon or after it."""

    event: Shared[str]
    event_label: Shared[LabelValue | None]
    n_events: SharedCount
    n_censored: SharedCount
    n_competing: Omittable[SharedCount] = None


@dataclass(frozen=True, kw_only=True)
class Data(Record):
    """Two cohorts with equal Data have the same rows, read the same way. Older summaries have no `events`.

    Several `arms`, in the user's order, stand in place of `treated` and `control`.
    """

    n: Shared[int]
    n_clusters: SharedCount
    n_dropped: SharedCount
    n_unseen_outcomes: SharedCount
    treated: Shared[LabelValue | None]
    control: Shared[LabelValue | None]
    arms: Shared[Omittable[list[LabelValue] | None]] = None
    outcome_label: Shared[str | None]
    fingerprint: Shared[str]
    events: Shared[Inline[Events | None]] = field(default=None, compare=False)

    @property
    def labels(self) -> list[LabelValue]:
        """Of the arms, with the reference first."""
        return self.arms or [label for label in (self.control, self.treated) if label is not None]


@dataclass(frozen=True, kw_only=True)
class NuisanceFit(Record):
    rows_sampled: SharedCount


@dataclass(frozen=True, kw_only=True)
class NuisanceFits(Record):
    """The propensity is conditioned on how the patients of each label were treated in the `summarized_labels`."""

    propensity: Shared[NuisanceFit]
    outcome_model: Shared[NuisanceFit]
    summarized_labels: Shared[Omittable[list[str] | None]] = None
    warnings: Shared[list[Problem]]
    reused_from: Shared[Omittable[str | None]] = None


@dataclass(frozen=True, kw_only=True)
class Overlap(Record):
    """`histogram` counts each arm's rows in even bins of the chance of treatment."""

    share_poor: Shared[float | None]
    histogram: Shared[dict[str, list[int | None]]]


@dataclass(frozen=True, kw_only=True)
class Balance(Record):
    """A standardized mean difference, treated less control, before and after weighting."""

    before: Shared[float]
    after: Shared[float]


@dataclass(frozen=True, kw_only=True)
class PropensityFit(Record):
    auc: Shared[float]
    log_loss: Shared[float]
    log_loss_of_constant: Shared[float]


@dataclass(frozen=True, kw_only=True)
class OutcomeFit(Record):
    rmse: Shared[float]
    r_squared: Shared[float]


@dataclass(frozen=True, kw_only=True)
class Diagnostics(Record):
    """Those of several arms sum up what each of the `arms` has against the rest."""

    overlap: Shared[Overlap]
    n_clipped: SharedCount
    share_clipped: Shared[float | None]
    effective_sample_size: Shared[dict[str, float]]
    balance: Shared[dict[str, Balance]]
    propensity_fit: Shared[PropensityFit]
    outcome_fit: Shared[OutcomeFit]
    strongest_covariates: Shared[Omittable[list[CovariateStrength] | None]] = None
    arms: Shared[Omittable[list[ArmDiagnostics] | None]] = None

    @property
    def largest_imbalance(self) -> Balance:
        gaps = self.balance.values()
        return Balance(
            before=max((abs(gap.before) for gap in gaps), default=0),
            after=max((abs(gap.after) for gap in gaps), default=0),
        )


@dataclass(frozen=True, kw_only=True)
class ArmDiagnostics(Record):
    """Those who got this `arm` are the treated, and all the others the controls."""

    arm: Shared[LabelValue]
    diagnostics: Shared[Inline[Diagnostics]]


@dataclass(frozen=True, kw_only=True)
class OneSidedGroup(Record):
    """Hardly any of the patients `where` this holds got the treatment that is `never_given`."""

    never_given: Shared[LabelValue]
    where: Shared[str]
