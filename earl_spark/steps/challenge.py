"""Measures a challenger against the champion, on the same patients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

from earl_spark.config.settings import Settings
from earl_spark.core.inference.intervals import Choice
from earl_spark.core.inference.paired import Difference, PairSums, differences, pair_sums
from earl_spark.results.commands import AgainstChampion
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.drift import MeanAndVariance, covariate_moments, drift
from earl_spark.steps.rules import FittedRules, Scorer
from earl_spark.steps.valuing import Decided, sum_over_clusters
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights


def against_champion(
    cohort: Cohort,
    weights: Weights,
    challenger: FittedRules,
    champions_covariates: Mapping[str, MeanAndVariance],
    settings: Settings,
) -> AgainstChampion:
    """The cohort must have been read with the champion as its incumbent."""
    decide = partial(_decide, challenger=challenger.scorer)
    sums = sum_over_clusters(weights, decide, partial(_summarize, clustered=weights.clustered))
    (difference,) = differences(sums, settings.sign, settings.rule.cv_folds)
    return describe_challenge(difference, champions_covariates, [cohort])


def describe_challenge(
    difference: Difference, champions_covariates: Mapping[str, MeanAndVariance], stages: Sequence[Cohort]
) -> AgainstChampion:
    gaps = drift(champions_covariates, covariate_moments(stages))
    return AgainstChampion(
        gain=difference.gain,
        share_changed=difference.share,
        drift=gaps,
        largest_drift=max(map(abs, gaps.values()), default=0.0),
    )


def _decide(block: WeightedRows, challenger: Scorer) -> dict[str, Choice]:
    """Both under today's eligibility."""
    return {"challenger": challenger.choice(block), "champion": block.incumbent_choice()}


def _summarize(block: Decided, clustered: bool) -> PairSums:
    return pair_sums(block.rows, [(block.policy("challenger"), block.policy("champion"))], clustered)
