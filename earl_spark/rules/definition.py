"""What a treatment rule consists of: all that scoring needs, and no patient's row."""

from __future__ import annotations

from dataclasses import dataclass, field

from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.data.columns import Kind, Level
from earl_spark.data.conditions import Condition
from earl_spark.data.eligibility import OVERRIDES, Override, Threshold, usual_care_tests
from earl_spark.data.features import Feature, Number
from earl_spark.data.labels import LabelValue
from earl_spark.data.missing import NO_MISSING_VALUES, MissingValues
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.forms.linear import LinearFunction


@dataclass(frozen=True)
class UsualCare:
    """The `log_odds` of treatment in the training cohort, on the terms of `features`. Past ±`bound` they decide."""

    features: tuple[Feature, ...]
    log_odds: LinearFunction
    bound: float


@dataclass(frozen=True)
class RuleDefinition:
    """Recommends `treated` where the score is 0 or more, and `control` elsewhere, unless eligibility decides.

    `functions` score the terms of `features`. The first, under (), is the whole population's. The others are those of
    the combinations of the `by` columns that have their own. `kinds` says what those columns held in training.
    It has `feature_settings` if its run built the cohort from long tables.
    """

    treatment: str
    treated: LabelValue
    control: LabelValue
    features: tuple[Feature, ...]
    by: tuple[str, ...]
    functions: dict[tuple[Level, ...], DecisionFunction]
    kinds: dict[str, Kind]
    conditions: tuple[Condition, ...] = ()
    usual_care: UsualCare | None = None
    missing_values: MissingValues = NO_MISSING_VALUES
    feature_settings: dict[str, str] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """The columns that scoring needs."""
        names = [feature.name for feature in self.all_features]
        names += self.by
        for condition in self.conditions:
            names += condition.columns
        return list(dict.fromkeys(names))

    @property
    def numbers(self) -> frozenset[str]:
        """The columns that are read as numbers."""
        names = {feature.name for feature in self.all_features if isinstance(feature, Number)}
        return frozenset(names.union(*(condition.numbers for condition in self.conditions)))

    @property
    def all_features(self) -> list[Feature]:
        """Those of the score, and those of usual care."""
        of_usual_care = () if self.usual_care is None else self.usual_care.features
        return list(dict.fromkeys([*self.features, *of_usual_care]))

    @property
    def exceptions(self) -> dict[tuple[Level, ...], DecisionFunction]:
        """The subpopulations' functions that are not the same as the whole population's."""
        return {key: function for key, function in self.functions.items() if function != self.functions[()]}

    @property
    def arm_labels(self) -> list[LabelValue]:
        by_arm = {CONTROL: self.control, TREATED: self.treated}
        return [by_arm[arm] for arm in sorted(by_arm)]

    @property
    def overrides(self) -> list[tuple[Override, Condition | Threshold]]:
        """What decides before the score does, in order, each with its test."""
        tests: dict[str, Condition | Threshold] = {condition.setting: condition for condition in self.conditions}
        if self.usual_care is not None:
            tests.update(usual_care_tests(self.usual_care.bound))
        return [(override, tests[override.test]) for override in OVERRIDES if override.test in tests]
