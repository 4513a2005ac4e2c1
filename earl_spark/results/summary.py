"""A run's summary. docs/interface.md says what each field holds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from earl_spark.errors import Problem
from earl_spark.results.commands import Comparison, Decision, Evaluated, Retraining
from earl_spark.results.diagnostics import MUCH_POOR_OVERLAP, Data, Diagnostics, NuisanceFits
from earl_spark.results.groups import Evaluation, Group, Learned, TermScale
from earl_spark.results.record import Inline, JsonDict, Omittable, Record, Shared, from_dict

FORMAT = 1
# The codes of the warnings that are treated apart from the others.
POOR_OVERLAP_CODE = "poor_overlap"
MLFLOW_FAILED_CODE = "mlflow_failed"


@dataclass(frozen=True)
class Question:
    """The settings that say what a run was asked, as a report needs them."""

    treatment: str
    outcome: str
    better: str
    covariates: list[str]
    time: str | None
    horizon: float | None
    event_free: bool
    has_treatment_cost: bool
    must_treat: str | None
    never_treat: str | None
    keep_usual_below: float | None
    kernel: str
    max_share: float | None


@dataclass(frozen=True, kw_only=True)
class Summary(Record):
    """`settings` are as `Settings.describe` gives them. `groups` is empty where only the weights were made."""

    format: Shared[int] = FORMAT
    version: Shared[str]
    run_dir: Shared[str | None]
    mlflow_run_id: Shared[str | None] = None
    model_uri: Shared[str | None] = None
    engine: Shared[str]
    warnings: Shared[list[Problem]]
    settings: Shared[JsonDict]
    data: Shared[Data]
    eligibility: Shared[dict[str, int | None] | None]
    nuisances: Shared[NuisanceFits]
    diagnostics: Shared[Diagnostics]
    groups: Shared[list[Group]] = field(default_factory=list)
    learned: Shared[Inline[Learned | None]] = None
    evaluated: Shared[Omittable[Evaluated | None]] = None
    comparison: Shared[Omittable[Comparison | None]] = None
    retrain: Shared[Omittable[Retraining | None]] = None
    model_version: Shared[Omittable[str | None]] = None
    mlflow_error: Shared[Omittable[str | None]] = None

    @property
    def whole(self) -> Group:
        return self.groups[0]

    @property
    def subpopulations(self) -> list[Group]:
        return self.groups[1:]

    @property
    def combined(self) -> Evaluation | None:
        return None if self.learned is None else self.learned.combined

    @property
    def terms(self) -> dict[str, TermScale]:
        return {} if self.learned is None else self.learned.terms or {}

    @property
    def question(self) -> Question:
        settings = self.settings
        return Question(
            treatment=settings["treatment"],
            outcome=settings["outcome"],
            better=settings["better"],
            covariates=settings["covariates"],
            time=settings["time"],
            horizon=settings["horizon"],
            event_free=settings["measure"] == "event_free",
            has_treatment_cost=bool(settings["treatment_cost"]),
            must_treat=settings["must_treat"],
            never_treat=settings["never_treat"],
            keep_usual_below=settings["keep_usual_below"],
            kernel=settings["rule"]["kernel"],
            max_share=settings["rule"]["max_share"],
        )

    def warned(self, warnings: Iterable[Problem]) -> Summary:
        return replace(self, warnings=[*self.warnings, *warnings])


@dataclass(frozen=True, kw_only=True)
class Unchanged(Record):
    """The summary of a `retrain` that had nothing to do. It points to the run that did it."""

    format: int = FORMAT
    run_dir: str
    mlflow_run_id: str
    model_version: str
    engine: str
    warnings: list[Problem] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    retrain: Decision


def summary_from_dict(content: JsonDict) -> Summary:
    """Format 1 stores no codes. Those that matter are known again from the figures that called for the warning."""
    summary = from_dict(Summary, content)
    warnings = list(summary.warnings)
    if warnings and (summary.diagnostics.overlap.share_poor or 0) > MUCH_POOR_OVERLAP:
        warnings[0] = replace(warnings[0], code=POOR_OVERLAP_CODE)
    for index, warning in enumerate(warnings):
        if summary.mlflow_error is not None and summary.mlflow_error in warning.message:
            warnings[index] = replace(warning, code=MLFLOW_FAILED_CODE)
    return replace(summary, warnings=warnings)
