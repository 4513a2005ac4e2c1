"""A population's rule and its value. docs/interface.md says what each field holds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from earl_spark.core.inference.intervals import Estimate
from earl_spark.data.labels import LabelValue
from earl_spark.results.checks import Robustness, Sensitivity, Verdict
from earl_spark.results.record import Inline, Omittable, Record, Shared, SharedCount


@dataclass(frozen=True, kw_only=True)
class Estimates(Record):
    """`value` and `gain` are keyed by policy: rule, treat_all, treat_none, observed and, under a cap, at_random
    and highest_risk."""

    value: Shared[dict[str, Estimate | None]]
    gain: Shared[dict[str, Estimate | None]]
    ate: Shared[Estimate | None]


@dataclass(frozen=True, kw_only=True)
class CurvePoint(Record):
    """The gain over treating nobody, where this share of the patients, those with the highest scores, are treated."""

    gain: Shared[Estimate]
    share: Shared[float]


@dataclass(frozen=True, kw_only=True)
class Fifth(Record):
    """Tied scores stay together, so the `share` of the rows with a choice need not be a fifth."""

    share: Shared[float | None]
    benefit: Shared[Estimate | None]


@dataclass(frozen=True, kw_only=True)
class Ranking(Record):
    """The `fifths` of the held-out score, from the lowest, and the `trend`: the rise in benefit for each."""

    fifths: Shared[list[Fifth]]
    trend: Shared[Estimate]
    p_value: Shared[float]


@dataclass(frozen=True, kw_only=True)
class TreatingAlike(Record):
    """The `gain` over care as observed of giving everyone the best `arm`, or the best sequence.

    Where that arm is ruled out, a patient gets the first of the `next_best` that is not. `moves` counts the rows by
    the arm that they got and the one that they would get.
    """

    arm: Shared[LabelValue | None]
    next_best: Shared[Omittable[list[LabelValue] | None]] = None
    gain: Shared[Estimate]
    n_changed: SharedCount
    moves: Omittable[list[list[int]] | None] = None


@dataclass(frozen=True, kw_only=True)
class ArmValue(Record):
    """The `value` of giving this arm to all who may get it, the rule's `gain` over that, and how robust that gain is.

    `n` got it, and `effect` is against the first arm.
    """

    arm: Shared[LabelValue]
    n: SharedCount
    n_ruled_out: Omittable[SharedCount] = None
    share_recommended: Shared[float | None]
    value: Shared[Estimate | None]
    gain: Shared[Estimate | None]
    effect: Shared[Estimate | None]
    sensitivity: Shared[Omittable[Robustness | None]] = None


@dataclass(frozen=True, kw_only=True)
class FixedSequence(Record):
    """The `value` of giving these arms, one at each stage, to all who face it and may get it."""

    sequence: Shared[list[LabelValue]]
    value: Shared[Estimate | None]
    gain: Shared[Estimate | None]


@dataclass(frozen=True, kw_only=True)
class Evaluation(Record):
    """`recommended_by_observed` counts rows by the arm that they got, and then by the one that they would get.

    `withheld_by` holds the codes of failed checks. A summary stored by an earlier release has no `verdict`.
    `forms` has the gain over treating nobody of each form that was tried, or with several arms, over care as observed.
    It has `arms` if the settings list them, and `sequences` if it is of several stages. A rule that gives one arm to
    all the rows with a choice `gives_only` that.
    """

    share_treated: Shared[float | None]
    recommended_by_observed: Shared[dict[str, dict[str, int]] | None]
    gives_only: Shared[Omittable[LabelValue | None]] = None
    aipw: Shared[Inline[Estimates]]
    ipw: Shared[Estimates]
    crude_difference: Shared[Estimate | None]
    tailoring_helps: Shared[bool]
    verdict: Shared[Omittable[Verdict | None]] = None
    arms: Shared[Omittable[list[ArmValue] | None]] = None
    best_arm: Shared[Omittable[LabelValue | None]] = None
    sequences: Shared[Omittable[list[FixedSequence] | None]] = None
    best_sequence: Shared[Omittable[list[LabelValue] | None]] = None
    withheld_by: Shared[Omittable[list[str] | None]] = None
    sensitivity: Shared[Omittable[Sensitivity | None]] = None
    forms: Shared[Omittable[dict[str, Estimate | None] | None]] = None
    cost_of_brevity: Shared[Omittable[Estimate | None]] = None
    gain_curve: Shared[Omittable[list[CurvePoint] | None]] = None
    ranking: Shared[Omittable[Ranking | None]] = None
    treating_alike: Shared[Omittable[TreatingAlike | None]] = None

    def withheld(self, failed: Iterable[str]) -> Evaluation:
        """With its verdict withheld, if any checks have `failed`. Its numbers stay, and so do any earlier failures."""
        if codes := list(dict.fromkeys([*failed, *(self.withheld_by or [])])):
            return replace(
                self, verdict="withheld", withheld_by=codes, tailoring_helps=False, best_arm=None, best_sequence=None
            )
        return self

    @property
    def has_several_arms(self) -> bool:
        return len(self.arms or []) > 2

    @property
    def n_changed(self) -> int | None:
        """The rows that would get another arm than they did."""
        if (counts := self.recommended_by_observed) is None:
            return None
        return sum(rows for got in counts for would_get, rows in counts[got].items() if would_get != got)

    @property
    def least_sure_effect(self) -> Estimate | None:
        """The average effect, or of several arms, the one with the largest standard error."""
        effects = [self.aipw.ate, *(arm.effect for arm in self.arms or [])]
        return max(filter(None, effects), key=lambda effect: effect.se, default=None)


@dataclass(frozen=True, kw_only=True)
class TreeNode(Record):
    """A leaf has a `score`, and whether to `treat` or, of several, its `arm`. Any other node asks whether the
    `covariate` is `above` a limit, is one of some `labels` or, with neither, is missing."""

    question: Shared[Omittable[str | None]] = None
    covariate: Shared[Omittable[str | None]] = None
    above: Shared[Omittable[float | None]] = None
    labels: Shared[Omittable[list[str] | None]] = None
    if_missing: Shared[Omittable[bool | None]] = None
    yes: Shared[Omittable[TreeNode | None]] = None
    no: Shared[Omittable[TreeNode | None]] = None
    treat: Shared[Omittable[bool | None]] = None
    arm: Shared[Omittable[LabelValue | None]] = None
    score: Shared[Omittable[float | None]] = None


@dataclass(frozen=True, kw_only=True)
class FittedRule(Record):
    """A linear rule has `coefficients`, or with several arms `arm_coefficients`. Another form is told `in_words`.

    A risk rule with a plain threshold has that as `treats_where`.
    An average of `fold_rules` has their median λ and shift, and their mean objective.
    """

    form: Shared[Omittable[str | None]] = None
    lambda_: Shared[float | None] = None
    shift: Shared[float | None] = None
    objective: Shared[float | None] = None
    kernel_parameter: Shared[Omittable[float | None]] = None
    coefficients: Shared[dict[str, float] | None]
    arm_coefficients: Shared[Omittable[dict[str, dict[str, float]] | None]] = None
    in_words: Shared[Omittable[list[str] | None]] = None
    treats_where: Shared[Omittable[str | None]] = None
    tree: Shared[Omittable[TreeNode | None]] = None
    rounds: Shared[Omittable[int | None]] = None
    importance: Shared[Omittable[dict[str, float] | None]] = None
    own_share: Shared[Omittable[float | None]] = None
    p_values: Shared[Omittable[dict[str, float | None] | None]] = None
    fold_rules: Shared[Omittable[list[FittedRule] | None]] = None


@dataclass(frozen=True, kw_only=True)
class Training(Record):
    fallback: Shared[bool]
    fallback_reason: Shared[str | None]
    converged: Shared[bool]
    fitting: Shared[str]
    rule: Shared[Inline[FittedRule]]


@dataclass(frozen=True, kw_only=True)
class Candidates(Record):
    """Each list has an entry for each candidate that tuning tried."""

    lambda_: Shared[list[float]]
    shift: Shared[list[float]]
    kernel_parameter: Shared[Omittable[list[float] | None]] = None
    loss: Shared[list[float]]
    value: Shared[list[float]]


@dataclass(frozen=True, kw_only=True)
class Cap(Record):
    """`price` is the benefit that a place must bring."""

    price: Shared[float | None]


@dataclass(frozen=True, kw_only=True)
class PaperFigures(Record):
    value: Shared[float]
    surrogate_risk: Shared[float]


@dataclass(frozen=True, kw_only=True)
class Group(Record):
    """The whole population, whose `group` is empty, or a subpopulation. An evaluated rule has no `training`."""

    group: Shared[dict[str, LabelValue | None]]
    n: SharedCount
    n_treated: SharedCount
    training: Shared[Inline[Training | None]] = None
    evaluation: Shared[Inline[Evaluation]]
    tuning: Shared[Candidates | None] = None
    cap: Shared[Inline[Cap | None]] = None
    paper: Shared[Omittable[PaperFigures | None]] = None


@dataclass(frozen=True, kw_only=True)
class TermScale(Record):
    """A term's standard deviation, and whether it is a yes-or-no indicator. Any other has a `mean`."""

    sd: float
    indicator: bool
    mean: Omittable[float | None] = None


@dataclass(frozen=True, kw_only=True)
class TrainedOnly(Record):
    """What only a run that learns a rule has. `terms` stays in the lake: an indicator's deviation gives its count."""

    terms: Omittable[dict[str, TermScale] | None]
    combined: Shared[Evaluation | None]
