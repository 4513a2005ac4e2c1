"""The summary's account of whole sequences, and their verdicts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.inference.intervals import Estimate
from earl_spark.core.inference.paired import Difference
from earl_spark.data.encoding import POOLED, Encoding
from earl_spark.data.labels import LabelValue
from earl_spark.results.checks import Verdict
from earl_spark.results.groups import Estimates, Evaluation, FixedSequence, TreatingAlike
from earl_spark.results.review import Review
from earl_spark.steps.stages.carried import Arms
from earl_spark.steps.stages.valuing import NOTHING, OBSERVED, Pair, SequenceValuer
from earl_spark.steps.values import beats_all

Gains = dict[Pair, Difference | None]


@dataclass(frozen=True)
class Sequences:
    """The fixed `sequences`, whose numbers as policies follow those of the `rules`. `encodings` are by stage."""

    sequences: list[Arms]
    rules: int
    encodings: list[Encoding]

    @property
    def numbers(self) -> range:
        return range(self.rules, self.rules + len(self.sequences))

    @property
    def named(self) -> dict[str, int]:
        """Where every stage has two arms, two of them have names."""
        if any(encoding.arm_count > 2 for encoding in self.encodings):
            return {}
        alike = {"treat_all": TREATED, "treat_none": CONTROL}
        return {name: self.numbers[self.sequences.index(self._always(arm))] for name, arm in alike.items()}

    def labels(self, number: int) -> list[LabelValue]:
        arms = self.sequences[number - self.rules]
        return [encoding.arm_labels[arm] for encoding, arm in zip(self.encodings, arms, strict=True)]

    def _always(self, arm: int) -> Arms:
        return tuple(arm for _ in self.encodings)


def evaluate_sequences(
    valuer: SequenceValuer, fixed: Sequences, populations: Sequence[int]
) -> tuple[dict[int, Evaluation], list[Evaluation]]:
    """The first rule's by population, and then every rule's in the whole population."""
    others = [OBSERVED, *fixed.numbers]
    shared = [(number, NOTHING) for number in others]
    if named := fixed.named:
        shared.append((named["treat_all"], named["treat_none"]))

    def pairs_of(rules: range) -> list[Pair]:
        return [*shared, *((rule, other) for rule in rules for other in (NOTHING, *others))]

    gains = valuer.gains({each: pairs_of(range(fixed.rules if each == POOLED else 1)) for each in populations})
    tests = {each: 1 if each == POOLED else len(populations) - 1 for each in populations}
    best = _clearly_best(valuer, fixed, gains, tests)
    by_rule = [
        _evaluation(gains[POOLED], rule, fixed, best.get(POOLED), valuer.sign, tests[POOLED], by_weighting)
        for rule, by_weighting in enumerate(valuer.by_weighting(fixed.rules))
    ]
    by_population = {
        each: _evaluation(gains[each], 0, fixed, best.get(each), valuer.sign, tests[each]) for each in populations
    }
    whole = by_rule[0]
    if whole.best_sequence is not None:
        (switch,) = valuer.gains({POOLED: [(best[POOLED], OBSERVED)]})[POOLED].values()
        assert switch is not None
        whole = replace(whole, treating_alike=TreatingAlike(arm=None, gain=switch.gain, n_changed=None))
    return by_population | {POOLED: whole}, by_rule


def with_gains_of_sequence(review: Review, valuer: SequenceValuer, tied_arms: int) -> Review:
    """The first stage's subgroups have that decision's gains alone. `tied_arms` is for `Estimate.as_best_of`."""
    if not review.report_by:
        return review
    subgroups = [
        replace(subgroup, gain=subgroup.gain and gain and gain.as_best_of(tied_arms), effect=None)
        for subgroup, gain in zip(review.report_by, valuer.gains_by_subgroup().values(), strict=True)
    ]
    return replace(review, report_by=subgroups)


def _clearly_best(
    valuer: SequenceValuer, fixed: Sequences, gains: dict[int, Gains], tests: dict[int, int]
) -> dict[int, int]:
    """By population, the fixed sequence that beats every other. It takes a pass, unless tailoring helps everywhere."""
    leaders = {}
    for population, of_population in gains.items():
        values = {number: _estimate(of_population, number, NOTHING) for number in fixed.numbers}
        known = {number: valuer.sign * value.estimate for number, value in values.items() if value is not None}
        rules = range(fixed.rules if population == POOLED else 1)
        if known and not all(_tailoring_helps(of_population, rule, fixed, tests[population]) for rule in rules):
            leaders[population] = max(known, key=known.__getitem__)
    if not leaders:
        return {}
    pairs = {each: [(best, other) for other in fixed.numbers if other != best] for each, best in leaders.items()}
    leads = valuer.gains(pairs)
    return {
        each: best
        for each, best in leaders.items()
        if beats_all((_estimate(leads[each], *pair) for pair in pairs[each]), tests[each])
    }


def _estimate(gains: Gains, first: int, second: int) -> Estimate | None:
    difference = gains[first, second]
    return None if difference is None else difference.gain


def _tailoring_helps(gains: Gains, rule: int, fixed: Sequences, tests: int) -> bool:
    return beats_all((_estimate(gains, rule, number) for number in fixed.numbers), tests)


def _evaluation(
    gains: Gains,
    rule: int,
    fixed: Sequences,
    best: int | None,
    sign: float,
    tests: int,
    by_weighting: Estimate | None = None,
) -> Evaluation:
    named = fixed.named
    others = named | {"observed": OBSERVED}
    effect = _estimate(gains, named["treat_all"], named["treat_none"]) if named else None
    evaluation = Evaluation(
        share_treated=None,
        recommended_by_observed=None,
        aipw=Estimates(
            value={name: _estimate(gains, number, NOTHING) for name, number in ({"rule": rule} | others).items()},
            gain={name: _estimate(gains, rule, number) for name, number in others.items()},
            # An effect has the outcome's own sign, and a gain does not.
            ate=effect if effect is None or sign > 0 else -effect,
        ),
        ipw=Estimates(value={"rule": by_weighting}, gain={}, ate=None),
        crude_difference=None,
        tailoring_helps=_tailoring_helps(gains, rule, fixed, tests),
        sequences=[
            FixedSequence(
                sequence=fixed.labels(number),
                value=_estimate(gains, number, NOTHING),
                gain=_estimate(gains, rule, number),
            )
            for number in fixed.numbers
        ],
    )
    if evaluation.tailoring_helps or best is None:
        return replace(evaluation, verdict="tailor" if evaluation.tailoring_helps else "unclear")
    verdict: Verdict = "fixed_sequence"
    if best in named.values():
        verdict = "treat_all" if best == named["treat_all"] else "treat_none"
    return replace(evaluation, verdict=verdict, best_sequence=fixed.labels(best))
