"""The treatments and the policies that a run values, by name. They take a shareable summary."""

from __future__ import annotations

from earl_spark.core.inference.intervals import Estimate
from earl_spark.data.labels import LabelValue
from earl_spark.results.checks import Robustness
from earl_spark.results.groups import ArmValue, Evaluation, FixedSequence
from earl_spark.results.summary import Summary
from earl_spark.rules.words import treatment_words


def treatments(summary: Summary) -> tuple[str, str]:
    """Of two arms, treated and control."""
    control, treated = arm_words(summary).values()
    return treated, control


def arm_words(summary: Summary) -> dict[LabelValue, str]:
    """By label, with the reference first."""
    labels = summary.data.labels
    return dict(zip(labels, treatment_words(summary.question.treatment, labels), strict=True))


def sequence_words(sequence: list[LabelValue], summary: Summary) -> str:
    stages = zip(summary.stages or [], sequence, strict=True)
    return ", then ".join(treatment_words(stage.treatment, stage.arms)[stage.arms.index(arm)] for stage, arm in stages)


def is_of_two_arms(evaluation: Evaluation) -> bool:
    """At one decision."""
    return evaluation.sequences is None and not evaluation.has_several_arms


def alternatives(evaluation: Evaluation, summary: Summary) -> dict[str, str]:
    """Words for each policy that was valued, in the order of the tables."""
    names = {"rule": "following the rule" if evaluation.sequences is None else "following the rules"}
    for policy, fixed in _listed(evaluation).items():
        if isinstance(fixed, FixedSequence):
            names[policy] = f"always {sequence_words(fixed.sequence, summary)}{_limits_of_sequences(summary)}"
        else:
            names[policy] = f"{arm_words(summary)[fixed.arm]} for everyone{' eligible' if summary.eligibility else ''}"
    if is_of_two_arms(evaluation):
        treated, control = treatments(summary)
        everyone = "everyone eligible" if summary.eligibility else "everyone"
        names |= {"treat_all": f"{treated} for {everyone}", "treat_none": f"{control} for {everyone}"}
    if "at_random" in evaluation.aipw.gain:
        names["at_random"] = "the same places, given out at random"
    if "highest_risk" in evaluation.aipw.gain:
        names["highest_risk"] = "as many places, given to those at highest risk"
    return names | {"observed": "care as observed"}


def _limits_of_sequences(summary: Summary) -> str:
    stages = summary.stages or []
    limits = ["due"] if any(stage.when for stage in stages) else []
    limits += ["allowed"] if any(stage.eligibility for stage in stages) else []
    return f" (where {' and '.join(limits)})" if limits else ""


def values_of(evaluation: Evaluation) -> dict[str, Estimate | None]:
    """By policy, as in `alternatives`."""
    return evaluation.aipw.value | {policy: fixed.value for policy, fixed in _listed(evaluation).items()}


def gains_of(evaluation: Evaluation) -> dict[str, Estimate | None]:
    return evaluation.aipw.gain | {policy: fixed.gain for policy, fixed in _listed(evaluation).items()}


def best_alike(evaluation: Evaluation) -> tuple[str, Estimate] | None:
    """The best way to treat everyone alike, which is the one over which the rule gains least, and that gain."""
    gains = gains_of(evaluation)
    options = list(_listed(evaluation))
    if is_of_two_arms(evaluation):
        options = ["treat_none", "at_random" if "at_random" in gains else "treat_all"]
    known = [(name, gain) for name in options if (gain := gains[name]) is not None]
    return min(known, key=lambda option: option[1].estimate, default=None)


def robustness_by_name(evaluation: Evaluation, summary: Summary) -> dict[str, Robustness]:
    """Of each estimate that has one."""
    names = alternatives(evaluation, summary)
    if (sensitivity := evaluation.sensitivity) is not None:
        of_gains = {f"gain over {names[policy]}": robustness for policy, robustness in sensitivity.gain.items()}
        return {"average effect": sensitivity.ate} | of_gains
    arms = [(policy, fixed) for policy, fixed in _listed(evaluation).items() if isinstance(fixed, ArmValue)]
    return {f"gain over {names[policy]}": arm.sensitivity for policy, arm in arms if arm.sensitivity is not None}


def _listed(evaluation: Evaluation) -> dict[str, ArmValue | FixedSequence]:
    """The ways to treat alike that have no names of their own."""
    if is_of_two_arms(evaluation):
        return {}
    return {str(index): fixed for index, fixed in enumerate([*(evaluation.sequences or evaluation.arms or [])])}
