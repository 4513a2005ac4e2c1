"""The decision function of a risk rule: the benefit that a risk score implies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from earl_spark.config.rule import RISK
from earl_spark.core.design import Array, Design, Scaling
from earl_spark.core.nuisance.base import Link, mean_of
from earl_spark.core.policy.contributions import Attribution
from earl_spark.core.policy.importance import Swaps
from earl_spark.rules.expression import Expression, Operator, apply
from earl_spark.rules.forms.base import DecisionFunction, Description, StoredPart
from earl_spark.rules.forms.boosted import ROUNDED, BoostedFunction
from earl_spark.rules.forms.risk_words import risk_in_words, score_in_words, threshold_in_words
from earl_spark.rules.words import Vocabulary


@dataclass(frozen=True)
class RiskFunction(DecisionFunction):
    """s(risk)·(relative + tilt × risk) + absolute, where s is the slope of the mean under the `link`.

    The three parts are sums of points, each of which asks about one covariate. Under a log link, the predicted outcome
    is `unit` times exp(risk).
    """

    form: ClassVar[str] = RISK
    link: Link
    unit: float
    risk: BoostedFunction
    relative: BoostedFunction
    tilt: float
    absolute: BoostedFunction

    @property
    def _sums(self) -> tuple[BoostedFunction, BoostedFunction, BoostedFunction]:
        return self.risk, self.relative, self.absolute

    def _with_sums(self, sums: Sequence[BoostedFunction]) -> Self:
        risk, relative, absolute = sums
        return replace(self, risk=risk, relative=relative, absolute=absolute)

    def from_sums(self, risk: Array, relative: Array | float, absolute: Array | float) -> Array:
        mean = mean_of(self.link, risk)
        slope = {"identity": 1.0, "logit": mean * (1 - mean), "log": mean}[self.link]
        return slope * (relative + self.tilt * risk) + absolute

    def scores(self, x: Design) -> Array:
        return self.scores_together([self], x)[0]

    @classmethod
    def scores_together(cls, functions: Sequence[Self], x: Design) -> Array:
        sums = BoostedFunction.scores_together([part for function in functions for part in function._sums], x)
        by_function = sums.reshape(len(functions), 3, len(x))
        return np.stack([function.from_sums(*parts) for function, parts in zip(functions, by_function, strict=True)])

    def expression(self) -> Expression:
        risk, relative, absolute = (part.expression() for part in self._sums)
        if self.tilt:
            relative = apply(Operator.SUM, relative, apply(Operator.PRODUCT, self.tilt, risk))
        if self.link == "identity":
            return apply(Operator.SUM, relative, absolute)
        slope = apply(Operator.EXP, risk)
        if self.link == "logit":
            # m(1 − m) = ¼ − (1 − m − ½)², which has the risk score only once.
            no_event = apply(Operator.QUOTIENT, 1, apply(Operator.SUM, 1, slope))
            slope = apply(Operator.DIFFERENCE, 0.25, apply(Operator.SQUARE, apply(Operator.DIFFERENCE, no_event, 0.5)))
        return apply(Operator.SUM, apply(Operator.PRODUCT, slope, relative), absolute)

    def describe(self, vocabulary: Vocabulary) -> Description:
        risk, relative, absolute = (part.amounts for part in self._sums)
        in_words = [
            *score_in_words(relative, self.tilt, absolute, self.link, vocabulary),
            *risk_in_words(risk, self.link, vocabulary),
            ROUNDED,
        ]
        if len(vocabulary.arms) > 2 or len(relative) > 1 or len(absolute) > 1:
            return Description(in_words=in_words)
        score = partial(self.from_sums, relative=sum(relative.values()), absolute=sum(absolute.values()))
        return Description(in_words=in_words, treats_where=threshold_in_words(score, risk, self.link, self.unit))

    def in_own_units(self, scaling: Scaling) -> Self:
        return self._with_sums([part.in_own_units(scaling) for part in self._sums])

    def rescaled(self, slope: float, offset: float) -> Self:
        relative, absolute = self.relative.rescaled(slope, 0.0), self.absolute.rescaled(slope, offset)
        return replace(self, relative=relative, tilt=slope * self.tilt, absolute=absolute)

    @property
    def used_terms(self) -> set[int]:
        return {term for part in self._sums for term in part.used_terms}

    def renumbered(self, new_term: Mapping[int, int]) -> Self:
        return self._with_sums([part.renumbered(new_term) for part in self._sums])

    def swings(self, swaps: Swaps) -> Array:
        sums = BoostedFunction.scores_together(self._sums, swaps.x)
        changes = [part.changes(swaps) for part in self._sums]
        before, swings = self.from_sums(*sums), np.zeros(swaps.count)
        for covariate in set().union(*changes):
            after = self.from_sums(*(each + moved.get(covariate, 0) for each, moved in zip(sums, changes, strict=True)))
            swings[covariate] = np.mean((after - before) ** 2)
        return swings

    def contributions(self, attribution: Attribution) -> Array:
        return attribution.along_path([part.amounts for part in self._sums], self.from_sums)

    @property
    def size(self) -> int:
        return sum(part.size for part in self._sums) + bool(self.tilt) * self.risk.size

    def to_json(self) -> dict[str, object]:
        sums = {"risk": self.risk.to_json(), "relative": self.relative.to_json(), "absolute": self.absolute.to_json()}
        return {"link": self.link, "unit": self.unit, "tilt": self.tilt, **sums}

    @classmethod
    def from_json(cls, content: Mapping[str, Any], width: int) -> Self:
        stored = _StoredRisk.model_validate(content)
        risk, relative, absolute = (
            BoostedFunction.from_json(part, width) for part in (stored.risk, stored.relative, stored.absolute)
        )
        if any(len(branch) > 1 for part in (risk, relative, absolute) for branch in part.amounts):
            raise ValueError("some points depend on more than one question")
        return cls(stored.link, stored.unit, risk, relative, stored.tilt, absolute)


class _StoredRisk(StoredPart):
    link: Link
    unit: float
    tilt: float
    risk: dict[str, object]
    relative: dict[str, object]
    absolute: dict[str, object]
