"""Sets several methods' sequences of rules side by side."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from earl_spark.config.rule import RuleSettings
from earl_spark.data.encoding import POOLED
from earl_spark.results.commands import Agreement, Comparison, Method, MethodDifference
from earl_spark.results.groups import Evaluation, FittedRule
from earl_spark.steps.comparison import method_file, method_name
from earl_spark.steps.export import FittedStage
from earl_spark.steps.stages.valuing import OBSERVED, SequenceValuer


def compare_sequences(
    valuer: SequenceValuer,
    methods: Sequence[RuleSettings],
    fitted: Sequence[Sequence[FittedStage]],
    evaluations: Sequence[Evaluation],
) -> Comparison:
    """`fitted` is by method, and then by stage. Two agree on a patient if they do so at every stage that is faced."""
    names = [method_name(method, methods) for method in methods]
    pairs = list(combinations([*range(len(methods)), OBSERVED], 2))
    agreeing = np.eye(len(methods) + 1)
    differences = []
    for (first, second), difference in valuer.gains({POOLED: pairs})[POOLED].items():
        assert difference is not None
        # As an index, OBSERVED is the last.
        agreeing[first, second] = agreeing[second, first] = 1 - difference.share
        if second != OBSERVED:
            differences.append(MethodDifference(first=names[first], second=names[second], gain=difference.gain))
    described = [
        Method(
            name=names[index],
            file=method_file(index, method),
            rule=method.describe(),
            converged=all(fit.converged for stage in fitted[index] for fit in stage.rules.fits.values()),
            n_recommended=None,
            fitted=FittedRule(coefficients=None),
            evaluation=evaluations[index],
        )
        for index, method in enumerate(methods)
    ]
    agreement = Agreement(names=[*names, "observed"], matrix=[list(shares) for shares in agreeing.tolist()])
    return Comparison(methods=described, differences=differences, agreement=agreement)
