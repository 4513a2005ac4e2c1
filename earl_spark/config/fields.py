"""Every setting of a run, with its type, default and description. `help()` and editors show the descriptions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag, ValidationError

from earl_spark.config.arms import AmountByArm, TextByArm
from earl_spark.config.base import Label, Labels, Names, Section, Text
from earl_spark.config.cohort import CohortSettings
from earl_spark.config.locations import EngineChoice, Source, TrackingSwitch
from earl_spark.config.nuisances import OutcomeModel, Propensity
from earl_spark.config.periods import Period
from earl_spark.config.rule import RuleSettings
from earl_spark.config.stages import MOST_STAGES, Stage

SplittingKind = Literal["cross_fit", "paper", "none"]
CHECK_CODES = (
    "long_table",
    "overlap",
    "balance",
    "nuisance_fit",
    "within_label",
    "within_codes",
    "negative_controls",
    "follow_up",
    "events",
    "power",
    "followers",
    "design",
    "competing",
    "in_sample",
)


class Gates(Section):
    """What a challenger must pass to become the champion."""

    min_gain: float = Field(default=0, description="The lower end of its gain over the champion must pass this.")
    max_poor_overlap: float = Field(
        default=0.2, ge=0, le=1, description="The most rows, as a share, with poor overlap."
    )
    min_rows: int = Field(default=500, ge=0, description="The fewest rows to train on.")
    max_changed: float = Field(default=0.5, ge=0, le=1, description="The most recommendations, as a share, to change.")


def _kind_of_time(value: object) -> str:
    """So that a faulty `time` is measured against the one form that was meant."""
    return "period" if isinstance(value, Mapping | Period) else "column"


Time = Annotated[Annotated[Text, Tag("column")] | Annotated[Period, Tag("period")], Discriminator(_kind_of_time)]


def name_of_time(time: object) -> object:
    try:
        return Period.model_validate(time).name if _kind_of_time(time) == "period" else time
    except ValidationError:
        # The setting's own validation says what is wrong.
        return "time"


class SettingFields(Section):
    source: Source | None = Field(default=None, description="The table to read, where no DataFrame is given.")
    cohort: CohortSettings | None = Field(
        default=None, description="In place of source: builds the table from claims or OMOP tables. See build_cohort."
    )
    filter: Text | None = Field(default=None, description="A Spark SQL predicate. Only rows that pass it are used.")
    output: Text | None = Field(default=None, description="A folder, in which each run gets a new one.")
    id: Text | None = Field(
        default=None, description="A column. Rows with one id share a fold, and standard errors cluster on it."
    )
    cluster: Text | None = Field(
        default=None, description="A column for standard errors to cluster on instead. Folds still follow id."
    )
    treatment: Text = Field(description="The column of the treatment given. Leave it out with stages.")
    treated: Label | None = Field(
        default=None, description="The label that a score of 0 or more recommends. By default 1 or true."
    )
    arms: Labels = Field(default=(), description="In place of treated: 2 to 10 labels. The first is the reference.")
    stages: tuple[Stage, ...] = Field(
        default=(), max_length=MOST_STAGES, description="In place of treatment and covariates: a list of decisions."
    )
    outcome: Text = Field(description="The column of the outcome: a number, or labels. Leave it out with time.")
    outcome_label: Label | None = Field(default=None, description="The outcome's label that is 1. The others are 0.")
    missing_outcome: Literal["error", "reweight"] = Field(
        default="error", description="Whether to refuse missing outcomes, or correct for who is lost."
    )
    followed: Text | None = Field(
        default=None, description="With reweight: a column of the time until a row was lost, or its outcome was whole."
    )
    time: Time | None = Field(
        default=None, description="For a censored outcome: the column of the time followed, or its start and end."
    )
    event: Text | None = Field(default=None, description="With time: the column that tells an event from censoring.")
    event_label: Label | None = Field(
        default=None, description="The value of event that means an event. By default 1, true or yes."
    )
    competing_labels: Labels | None = Field(
        default=None, description="The values of event that end the chance of the event. Any others are censoring."
    )
    death: Text | None = Field(
        default=None, description="A column that is 1 for a death. Advice that would raise deaths is withheld."
    )
    death_time: Text | None = Field(
        default=None, description="With death and time: a column of the time until death, or until last seen alive."
    )
    horizon: float | None = Field(default=None, gt=0, description="With time: how long the outcome counts.")
    measure: Literal["restricted_mean", "event_free"] = Field(
        default="restricted_mean", description="With time: event-free time up to the horizon, or no event by then."
    )
    better: Literal["higher", "lower"] = Field(description="Whether a higher or a lower outcome is good.")
    calendar_time: Text | None = Field(
        default=None, description="A column of when each patient started. It is adjusted for, and kept out of the rule."
    )
    covariates: Names = Field(min_length=1, description="The confounders. The nuisance models see these, and by.")
    categorical: Names = Field(default=(), description="Numeric or date columns to read as labels.")
    code_names: dict[Text, str] = Field(default={}, description="What the report calls each code of a list of codes.")
    code_categories: dict[Text, Names] = Field(
        default={}, description="The categories of each code of a long list. By default, its first three characters."
    )
    rule_covariates: Names | None = Field(default=None, description="What the rule may use. By default, covariates.")
    trusted: Names = Field(
        default=(), description="Covariates to let through although they give away the treatment or the outcome."
    )
    negative_controls: Names = Field(default=(), description="Outcomes that the treatment cannot cause.")
    waive: Names = Field(default=(), description="Codes of checks that should only warn if they fail.")
    biased_design: Text | None = Field(
        default=None, description="Why the cohort's design is biased, as build_cohort found. The check design fails."
    )
    by: Names = Field(default=(), description="Each combination of these columns gets a rule of its own.")
    report_by: Names = Field(
        default=(), description="Columns by which the report gives who is treated and the gain. No model sees them."
    )
    outcome_name: Text | None = Field(default=None, description="What the report calls the outcome, or its event.")
    outcome_unit: Text | None = Field(
        default=None, description="What the report calls the outcome's unit, or the time's, such as dollars or months."
    )
    treatment_cost: AmountByArm = Field(
        default=0.0, description="What the treatment costs in the outcome's units, or each arm: a number or a column."
    )
    must_treat: Text | None = Field(default=None, description="A SQL predicate: who always gets the treatment.")
    never_treat: TextByArm | None = Field(
        default=None, description="A SQL predicate: who never gets it, or one for each arm. It always wins."
    )
    keep_usual_below: float | None = Field(
        default=None, gt=0, lt=0.5, description="Keep the usual treatment where the other's chance is below this."
    )
    sample_weight: Text | None = Field(default=None, description="A column of weights, 0 or more.")
    missing: Literal["impute", "drop", "error"] = Field(
        default="impute", description="For a missing covariate: the mean with an indicator, no row, or an error."
    )
    missing_values: Annotated[Labels | dict[Text, Labels], Field(union_mode="left_to_right")] = Field(
        default=(), description="Values that stand for a missing one: a list for every column, or a list by column."
    )
    propensity: Propensity = Field(
        default=Propensity(), description="The model of who is treated: auto, logistic, boosting or an estimator."
    )
    outcome_model: OutcomeModel = Field(
        default=OutcomeModel(),
        description="The model of the outcome: auto, linear, logistic, boosting, none or an estimator.",
    )
    splitting: SplittingKind = Field(
        default="cross_fit",
        description="The rows that a nuisance model learns from: the other folds, one fold, or all.",
    )
    folds: int = Field(default=5, ge=2, le=50, description="Folds for the nuisance models.")
    clip: float = Field(
        default=0.01,
        ge=0,
        lt=0.5,
        description="Propensities are held from clip to 1 − clip. Unset, it is lower for a rare arm.",
    )
    rule: RuleSettings = Field(default=RuleSettings(), description="How the rule is learned.")
    compare: tuple[RuleSettings, ...] = Field(
        default=(), max_length=20, description="For compare: a list of changes to rule. By default, every method."
    )
    retrain: Gates = Field(default=Gates(), description="For retrain: what a challenger must pass.")
    seed: int = Field(default=0, ge=0, lt=2**32, description="Decides the folds and samples, and seeds the learners.")
    engine: EngineChoice = Field(
        default="auto", description="Where to run. auto is local for pandas or a small file, and otherwise Spark."
    )
    fitting: Literal["auto", "grouped", "summed"] = Field(
        default="auto", description="Whether a rule is fitted in one task, or by passes that sum over all rows."
    )
    task_memory_mb: float = Field(
        default=768, ge=1, description="What one task may use. It sizes the samples, and decides fitting: auto."
    )
    scratch: Text | None = Field(default=None, description="Where Spark keeps blocks of rows during a run.")
    scratch_access: Literal["auto", "spark"] = Field(
        default="auto",
        description="auto lets workers on this machine map scratch files. spark reads as a cluster does.",
    )
    resume: bool = Field(
        default=False, description="Use the finished weights of a run in output that was killed, and keep this one's."
    )
    weights_table: Text | None = Field(default=None, description="A catalog table to which the weights are appended.")
    mlflow: TrackingSwitch = Field(
        default=None, description="Where to track the run, or true or false. An active run turns tracking on."
    )

    @property
    def has_several_arms(self) -> bool:
        return len(self.arms) > 2

    @property
    def has_several_stages(self) -> bool:
        return len(self.stages) > 1

    @property
    def may_differ_by_arm(self) -> dict[str, float | str | Mapping[str, float | str] | None]:
        return {
            "treatment_cost": self.treatment_cost,
            "never_treat": self.never_treat,
            "propensity.constant": self.propensity.constant,
            "propensity.column": self.propensity.column,
        }

    @property
    def sign(self) -> float:
        """The outcome times this is better when it is higher."""
        return 1.0 if self.better == "higher" else -1.0

    @property
    def period(self) -> Period | None:
        return self.time if isinstance(self.time, Period) else None

    @property
    def clock(self) -> str | None:
        """The column of the time followed, if there is one."""
        return self.outcome if self.time else self.followed

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        """The columns of the table that the outcome, or the time, is read from."""
        return (self.outcome,) if self.period is None else (self.period.start, self.period.end)

    @property
    def rule_columns(self) -> tuple[str, ...]:
        """A rule that used calendar time would carry a past trend into years that it has not seen."""
        if self.rule_covariates is not None:
            return self.rule_covariates
        return tuple(name for name in self.covariates if name != self.calendar_time)

    @property
    def has_chosen_learner(self) -> bool:
        """Whether a nuisance is fitted by a learner that takes the terms as they are."""
        chosen_propensity = not (self.propensity.is_flexible or self.propensity.is_known)
        return chosen_propensity or not (self.outcome_model.is_flexible or self.outcome_model.learner == "none")

    @property
    def clip_is_given(self) -> bool:
        return "clip" in self.model_fields_set
