"""A run's summary. docs/interface.md says what each field holds, and `record.py` what Shared and the others mean."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from earl_spark.config.cohort import TIME
from earl_spark.data.labels import LabelValue
from earl_spark.errors import Problem
from earl_spark.results.checks import CheckResult, NegativeControl
from earl_spark.results.cohorts import CohortAccount
from earl_spark.results.commands import Comparison, Decision, EvaluatedRule, Retraining
from earl_spark.results.diagnostics import Data, Diagnostics, NuisanceFits, OneSidedGroup
from earl_spark.results.groups import Evaluation, FittedRule, Group, TermScale, TrainedOnly
from earl_spark.results.record import Inline, JsonDict, Omittable, Record, Shared, SharedCount, from_dict
from earl_spark.results.review import Review

FORMAT = 2
"""That of a run with several arms or stages. Any other keeps format 1, which every release can read."""
# The codes of the warnings that are treated apart from the others.
POOR_OVERLAP_CODE = "poor_overlap"
MLFLOW_FAILED_CODE = "mlflow_failed"


@dataclass(frozen=True)
class Question:
    """The settings that say what a run was asked, as a report needs them. With an `event`, the outcome is a time.

    `outcome_name` is what the user calls the outcome, or its event.
    """

    treatment: str
    outcome: str
    outcome_name: str | None
    better: str
    covariates: list[str]
    event: str | None
    horizon: float | None
    event_free: bool
    has_treatment_cost: bool
    must_treat: str | None
    never_treat: str | dict[str, str] | None
    keep_usual_below: float | None
    kernel: str
    max_share: float | None
    unit: str | None


@dataclass(frozen=True, kw_only=True)
class StageSummary(Record):
    """One decision, among the `n` who face it. Its values have earlier care as observed, and later care by the rules.

    `arms` has the reference first, and `rule` is the whole population's. With several stages, `followers` is the
    effective number whose care followed the rules up to and including this one. The rest is as in a Summary.
    """

    stage: Shared[int]
    treatment: Shared[str]
    arms: Shared[list[LabelValue]]
    when: Shared[str | None]
    n: SharedCount
    followers: Shared[float | None]
    rule: Shared[Inline[FittedRule | None]]
    settings: Shared[JsonDict]
    data: Shared[Data | None]
    eligibility: Shared[dict[str, int | None] | None]
    one_sided_groups: Shared[Omittable[list[OneSidedGroup] | None]] = None
    nuisances: Shared[NuisanceFits]
    diagnostics: Shared[Diagnostics]
    checks: Shared[list[CheckResult] | None]
    negative_controls: Shared[list[NegativeControl] | None]
    groups: Shared[list[Group]]
    learned: Shared[Inline[TrainedOnly | None]]


@dataclass(frozen=True, kw_only=True)
class Summary(Record):
    """`settings` are as `shareable` gives them. `groups` is empty where only the weights were made."""

    format: Shared[int] = 1
    version: Shared[str]
    run_dir: Shared[str | None]
    mlflow_run_id: Shared[str | None] = None
    model_uri: Shared[str | None] = None
    engine: Shared[str]
    warnings: Shared[list[Problem]]
    notes: Shared[Omittable[list[Problem] | None]] = None
    settings: Shared[JsonDict]
    cohort: Shared[Omittable[CohortAccount | None]] = None
    data: Shared[Data]
    source_version: Shared[Omittable[int | None]] = None
    eligibility: Shared[dict[str, int | None] | None]
    one_sided_groups: Shared[Omittable[list[OneSidedGroup] | None]] = None
    nuisances: Shared[NuisanceFits]
    diagnostics: Shared[Diagnostics]
    checks: Shared[Omittable[list[CheckResult] | None]] = None
    negative_controls: Shared[Omittable[list[NegativeControl] | None]] = None
    groups: Shared[list[Group]] = field(default_factory=list)
    review: Shared[Omittable[Review | None]] = None
    learned: Shared[Inline[TrainedOnly | None]] = None
    stages: Shared[Omittable[list[StageSummary] | None]] = None
    evaluated: Shared[Omittable[EvaluatedRule | None]] = None
    comparison: Shared[Omittable[Comparison | None]] = None
    retrain: Shared[Omittable[Retraining | None]] = None
    model_version: Shared[Omittable[str | None]] = None
    mlflow_error: Shared[Omittable[str | None]] = None

    @property
    def whole(self) -> Group:
        """The whole population, of a run that has `groups`."""
        return self.groups[0]

    @property
    def subpopulations(self) -> list[Group]:
        return self.groups[1:]

    @property
    def combined(self) -> Evaluation | None:
        """With `by`: the value where each row follows its own subpopulation's rule."""
        return None if self.learned is None else self.learned.combined

    @property
    def delivered(self) -> Evaluation:
        """Of the rule as scoring applies it."""
        return self.combined or self.whole.evaluation

    @property
    def failed_checks(self) -> list[str]:
        return [check.code for check in self.checks or [] if check.status == "fail"]

    @property
    def waived_checks(self) -> list[str]:
        return [check.code for check in self.checks or [] if check.waived]

    @property
    def terms(self) -> dict[str, TermScale]:
        return {} if self.learned is None else self.learned.terms or {}

    @property
    def question(self) -> Question:
        settings = self.settings
        return Question(
            treatment=settings["treatment"],
            outcome=settings["outcome"],
            outcome_name=settings.get("outcome_name"),
            better=settings["better"],
            covariates=settings["covariates"],
            event=settings["event"],
            horizon=settings["horizon"],
            event_free=settings["measure"] == "event_free",
            has_treatment_cost=any(each.get("treatment_cost") for each in (settings, *settings.get("stages", []))),
            must_treat=settings["must_treat"],
            never_treat=settings["never_treat"],
            keep_usual_below=settings["keep_usual_below"],
            kernel=settings["rule"]["kernel"],
            max_share=settings["rule"]["max_share"],
            unit=settings.get("outcome_unit") or _unit_of_time(settings),
        )

    @property
    def has_several_stages(self) -> bool:
        return len(self.stages or []) > 1

    def of_stage(self, stage: StageSummary) -> Summary:
        """As that of a run with only this decision. If the stage's `data` are withheld, their counts are the run's."""
        control, treated = stage.arms if len(stage.arms) == 2 else (None, None)
        stand_in = replace(
            self.data, treated=treated, control=control, arms=stage.arms if len(stage.arms) > 2 else None
        )
        return replace(
            self,
            settings=stage.settings,
            data=stage.data or stand_in,
            eligibility=stage.eligibility,
            one_sided_groups=stage.one_sided_groups,
            nuisances=stage.nuisances,
            diagnostics=stage.diagnostics,
            checks=stage.checks,
            negative_controls=stage.negative_controls,
            groups=stage.groups,
            learned=stage.learned,
            review=None,
            stages=None,
            cohort=None,
            comparison=None,
            retrain=None,
        )

    def warned(self, warnings: Iterable[Problem]) -> Summary:
        return replace(self, warnings=[*self.warnings, *warnings])


@dataclass(frozen=True, kw_only=True)
class Unchanged(Record):
    """The summary of a `retrain` that had nothing to do. It points to the run that did it.

    It is only returned and printed, and never goes to MLflow or a report. So no field is marked Shared.
    """

    format: int = 1
    run_dir: str
    mlflow_run_id: str
    model_version: str
    engine: str
    warnings: list[Problem] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    retrain: Decision


def _unit_of_time(settings: JsonDict) -> str | None:
    """A built cohort counts in days, and so does a time from a start to an end. A column's name may end in its unit."""
    time = settings["time"]
    if isinstance(time, dict) or (time == TIME and "cohort" in settings):
        return "days"
    last_word = str(time).lower().rpartition("_")[2]
    return last_word if last_word in ("hours", "days", "weeks", "months", "years") else None


def stage_summary(summary: Summary, number: int, when: str | None, followers: float | None) -> StageSummary:
    """From the summary of a run that has only this decision."""
    training = summary.whole.training
    return StageSummary(
        stage=number,
        treatment=summary.question.treatment,
        arms=summary.data.labels,
        when=when,
        n=summary.data.n,
        followers=followers,
        rule=None if training is None else training.rule,
        settings=summary.settings,
        data=summary.data,
        eligibility=summary.eligibility,
        one_sided_groups=summary.one_sided_groups,
        nuisances=summary.nuisances,
        diagnostics=summary.diagnostics,
        checks=summary.checks,
        negative_controls=summary.negative_controls,
        groups=summary.groups,
        learned=summary.learned,
    )


def summary_from_dict(content: JsonDict) -> Summary:
    """A dict has only its warnings' messages. That of a failure of MLflow is known by the error which it quotes."""
    summary = from_dict(Summary, content)
    error = summary.mlflow_error
    warnings = [
        replace(warning, code=MLFLOW_FAILED_CODE) if error is not None and error in warning.message else warning
        for warning in summary.warnings
    ]
    return replace(summary, warnings=warnings)
