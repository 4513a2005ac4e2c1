"""What a treatment rule consists of: all that scoring needs, and no patient's row."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.data.columns import Kind, Level
from earl_spark.data.conditions import Condition
from earl_spark.data.eligibility import NOT_FACED, OVERRIDES, USUAL_TESTS, Override, not_facing
from earl_spark.data.features import Feature, Number
from earl_spark.data.labels import LabelValue
from earl_spark.data.missing import NO_MISSING_VALUES, MissingValues
from earl_spark.data.positivity import BARRED_ABOVE, OneSidedGroups
from earl_spark.errors import InputError
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.forms.boosted import BoostedFunction
from earl_spark.rules.forms.linear import LinearFunction


@dataclass(frozen=True)
class Threshold:
    """A test of whether a `function` of the terms of some `features` is `above` a limit. It is never unknown."""

    features: tuple[Feature, ...]
    function: DecisionFunction
    above: float


@dataclass(frozen=True)
class UsualCare:
    """The `log_odds` of treatment in the training cohort, on the terms of `features`. Past ±`bound` they decide."""

    features: tuple[Feature, ...]
    log_odds: LinearFunction
    bound: float

    @property
    def tests(self) -> dict[int, Threshold]:
        """By arm: where that is rarely given."""
        functions = {CONTROL: self.log_odds, TREATED: self.log_odds.rescaled(slope=-1.0, offset=0.0)}
        return {arm: Threshold(self.features, function, self.bound) for arm, function in functions.items()}


@dataclass(frozen=True)
class RuleDefinition:
    """Recommends `treated` where the score is 0 or more, and `control` elsewhere, unless eligibility decides.

    `functions` score the terms of `features`. The first, under (), is the whole population's. The others are those of
    the combinations of the `by` columns that have their own. `kinds` says what those columns held in training.
    It has `feature_settings` if its run built the cohort from long tables. It was `trained_on` the rows with that
    fingerprint, to treat at most `max_share` of them.

    Of `several_arms`, it recommends the one with the highest score, and has no `treated` or `control`. A rule for
    several decisions is that of the first, with those of the `later` ones. Each of these may say `when` it is made.
    """

    treatment: str
    treated: LabelValue | None
    control: LabelValue | None
    features: tuple[Feature, ...]
    by: tuple[str, ...]
    functions: dict[tuple[Level, ...], DecisionFunction]
    kinds: dict[str, Kind]
    conditions: tuple[Condition, ...] = ()
    usual_care: UsualCare | None = None
    one_sided: OneSidedGroups | None = None
    missing_values: MissingValues = NO_MISSING_VALUES
    feature_settings: dict[str, str] = field(default_factory=dict)
    trained_on: str | None = field(default=None, compare=False)
    max_share: float | None = None
    several_arms: tuple[LabelValue, ...] = ()
    when: Condition | None = None
    later: tuple[RuleDefinition, ...] = ()

    @property
    def stages(self) -> list[Self]:
        """Each decision's rule alone."""
        return [replace(self, later=()), *(type(self)(**vars(rule)) for rule in self.later)]

    def at_stage(self, stage: int) -> Self:
        """That decision's rule alone. Stages count from 1."""
        stages = self.stages
        if isinstance(stage, bool) or stage not in range(1, len(stages) + 1):
            has = "only stage 1" if len(stages) == 1 else f"the stages 1 to {len(stages)}"
            raise InputError(
                f"The rule has {has}, and no stage {stage!r}. Give its number as an integer.", code="bad_setting"
            )
        return stages[int(stage) - 1]

    @property
    def all_conditions(self) -> tuple[Condition, ...]:
        return self.conditions if self.when is None else (*self.conditions, self.when)

    @property
    def columns(self) -> list[str]:
        """The columns that scoring needs."""
        names = [feature.name for feature in self.all_features]
        names += self.by
        for condition in self.all_conditions:
            names += condition.columns
        return list(dict.fromkeys(names))

    @property
    def numbers(self) -> frozenset[str]:
        """The columns that are read as numbers."""
        names = {feature.name for feature in self.all_features if isinstance(feature, Number)}
        return frozenset(names.union(*(condition.numbers for condition in self.all_conditions)))

    @property
    def all_features(self) -> list[Feature]:
        """Those of the score, of usual care and of the one-sided groups."""
        others = [feature for part in (self.usual_care, self.one_sided) if part for feature in part.features]
        return list(dict.fromkeys([*self.features, *others]))

    @property
    def has_eligibility(self) -> bool:
        """Whether anything but the score has a say."""
        return bool(self.all_conditions or self.usual_care or self.one_sided)

    @property
    def barring(self) -> dict[int, Threshold]:
        """By arm that some one-sided group lacks: the test of being in such a group."""
        if self.one_sided is None:
            return {}
        sums, features = self.one_sided.by_arm, self.one_sided.features
        return {arm: Threshold(features, BoostedFunction(amounts), BARRED_ABOVE) for arm, amounts in sums.items()}

    @property
    def exceptions(self) -> dict[tuple[Level, ...], DecisionFunction]:
        """The subpopulations' functions that are not the same as the whole population's."""
        return {key: function for key, function in self.functions.items() if function != self.functions[()]}

    @property
    def arms(self) -> list[LabelValue]:
        """The labels that it can recommend, by arm."""
        return [label for label in (self.control, self.treated, *self.several_arms) if label is not None]

    @property
    def has_several_arms(self) -> bool:
        return bool(self.several_arms)

    @property
    def may_give_none(self) -> bool:
        """Whether a row can be left without a recommendation."""
        return self.when is not None or (self.has_several_arms and len(self.conditions) == len(self.arms))

    @property
    def overrides(self) -> list[tuple[Override, Condition | Threshold]]:
        """What decides before the score does, in order, each with its test."""
        conditions = {condition.setting: condition for condition in self.conditions}
        if self.when is not None:
            conditions[NOT_FACED] = not_facing(self.when)
        by_test = {override.test: override for override in OVERRIDES}
        tests: list[tuple[Override, Condition | Threshold]] = [
            (override, conditions[name]) for name, override in by_test.items() if name in conditions
        ]
        for by_arm in (self.usual_care.tests if self.usual_care else {}, {} if self.has_several_arms else self.barring):
            tests += [(by_test[USUAL_TESTS[arm]], test) for arm, test in by_arm.items()]
        return tests
