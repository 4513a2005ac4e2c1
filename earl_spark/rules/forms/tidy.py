"""Scoring with a rule that leaves covariates out needs only the columns that it uses."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Protocol, cast

from earl_spark.data.features import Feature, term_spans
from earl_spark.rules.forms.base import DecisionFunction


class _Selective(Protocol):
    @property
    @abstractmethod
    def used_terms(self) -> set[int]: ...

    @abstractmethod
    def renumbered(self, new_term: Mapping[int, int]) -> DecisionFunction:
        """`new_term` has the intercept and every used term, in their order."""


def without_unused_features(
    features: tuple[Feature, ...], functions: list[DecisionFunction]
) -> tuple[tuple[Feature, ...], list[DecisionFunction]]:
    """For linear, tree and boosted functions. If they use none, all are kept, since a model needs some input."""
    selective = cast(list[_Selective], functions)
    used_terms = {term for function in selective for term in function.used_terms}
    used = [(feature, span) for feature, span in term_spans(features) if not used_terms.isdisjoint(span)]
    if not used:
        return features, functions
    terms = [0, *(term for _, span in used for term in span)]
    new_term = {term: position for position, term in enumerate(terms)}
    return tuple(feature for feature, _ in used), [function.renumbered(new_term) for function in selective]
