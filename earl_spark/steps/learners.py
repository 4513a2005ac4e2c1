"""From the `propensity` and `outcome_model` settings to learners of the core."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from earl_spark.config.nuisances import Nuisance, OutcomeModel
from earl_spark.config.settings import Settings
from earl_spark.core.nuisance.base import Constant, Learner, Link, Model
from earl_spark.core.nuisance.basis import FULL_SIZE
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.glm import Glm
from earl_spark.core.nuisance.trees import MAX_COLUMNS
from earl_spark.data.code_categories import CodeCategories
from earl_spark.data.eligibility import flag_name
from earl_spark.data.encoding import Encoding
from earl_spark.data.features import Category
from earl_spark.data.roles import conditions_of, distinct
from earl_spark.data.terms import parse_terms
from earl_spark.errors import InputError, Problem
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.estimators import make_estimator
from earl_spark.steps.named_columns import NamedColumns
from earl_spark.steps.regressions import Inputs, Regression

_MAX_GLM_TERMS = 4000
# Of a column with many labels, so many get an indicator too, by which their effects can differ in more than level.
_MOST_LABELS = 30
# Of a long list, so many codes can interact with other covariates. The others only add an effect each.
_MOST_CODES = 100


def nuisance_columns(settings: Settings) -> tuple[str, ...]:
    """Predictions must be right within each subpopulation, and among the eligible, so both are adjusted for."""
    flags = [flag_name(condition.setting) for condition in conditions_of(settings)]
    return distinct(*settings.covariates, *settings.by, *flags)


def flexible_inputs(
    cohort: Cohort, settings: Settings, most_labels: int = _MOST_LABELS, most_codes: int = _MOST_CODES
) -> Inputs:
    """What the default learners see: the covariates, and what was found of how they steer the treatment."""
    inputs, one_sided = covariate_inputs(cohort, settings, most_labels, most_codes), cohort.encoding.one_sided
    return replace(
        inputs, guidelines=cohort.guidelines, barred_arms=() if one_sided is None else tuple(one_sided.by_arm)
    )


def covariate_inputs(
    cohort: Cohort, settings: Settings, most_labels: int = _MOST_LABELS, most_codes: int = _MOST_CODES
) -> Inputs:
    """Of a column in the label book, only the commonest labels have indicators. Its summaries stand for the rest.

    Likewise a long list has its commonest codes and categories, and the number of codes.
    """
    encoding = cohort.encoding
    names = nuisance_columns(settings)
    derived = encoding.derived_from(names)
    terms = encoding.terms_of([name for name in (*names, *derived) if name not in encoding.labels.names])
    for feature in encoding.features_of(encoding.labels.names):
        assert isinstance(feature, Category)
        counts = cohort.profile.labels[feature.name].counts
        sizes = np.array([counts[level] for level in feature.levels[1:]], int)
        commonest = np.argsort(-sizes, kind="stable")[:most_labels]
        terms = np.append(terms, encoding.spans[feature.name].start + commonest)

    other_codes = np.zeros(0, int)
    by_list = {codes.name: cohort.commonest_codes(codes) for codes in encoding.long_lists_in(names)}
    by_list |= {
        each.name: np.arange(len(each.codes))
        for each in encoding.features_of(derived)
        if isinstance(each, CodeCategories)
    }
    for name, from_commonest in by_list.items():
        rarer = encoding.design_column[encoding.spans[name].start + from_commonest[most_codes:]]
        other_codes = np.append(other_codes, rarer[rarer >= encoding.dense_width])
    return Inputs(np.setdiff1d(encoding.design_column[terms], other_codes), encoding.labels, other_codes)


def screening_warnings(regression: Regression[Any]) -> list[Problem]:
    """For a learner that takes only the terms most related to its response."""
    only_boosts = isinstance(regression.learner, Flexible) and not regression.learner.smooth
    most_terms = MAX_COLUMNS if only_boosts else FULL_SIZE.lines
    terms = len(regression.inputs.columns) - 1
    if terms <= most_terms:
        return []
    message = (
        f"{regression.title} uses the {most_terms:,} of {terms:,} terms that are most related to what it predicts, and "
        "leaves out the others. The balance check covers them all. To adjust for all, group the rare codes."
    )
    return [Problem("screened", None, message)]


def choose_learners(cohort: Cohort, settings: Settings) -> dict[str, Learner[Model] | Constant]:
    """What is to be fitted, or is constant, by setting. A propensity that is known has no entry."""
    encoding = cohort.encoding
    learners: dict[str, Learner[Model] | Constant] = {}
    if not settings.propensity.is_known:
        learners["propensity"] = _learner("propensity", settings.propensity, settings, encoding, is_binary=True)
    if settings.outcome_model.learner == "none":
        learners["outcome_model"] = Constant(tuple(0.0 for _ in range(encoding.arm_count)))
    else:
        # Stand-ins, for unseen outcomes or for later stages, are not 0 or 1, even where the outcome is.
        is_binary = not cohort.profile.outcome_not_binary and not cohort.has_later_stages
        if cohort.has_later_stages and not cohort.profile.outcome_not_binary and _classifies(settings.outcome_model):
            raise InputError(
                "outcome_model is a classifier, but here it must predict what later stages bring, which is not 0 or 1. "
                "Give this stage an outcome_model of its own, such as auto or linear.",
                code="bad_learner",
            )
        learners["outcome_model"] = _learner("outcome_model", settings.outcome_model, settings, encoding, is_binary)
    return learners


def _classifies(chosen: Nuisance) -> bool:
    """One that is named by its import path is refused later, in plainer words."""
    return chosen.learner == "logistic" or hasattr(chosen.learner, "predict_proba")


def _learner(name: str, chosen: Nuisance, settings: Settings, encoding: Encoding, is_binary: bool) -> Learner[Model]:
    is_of_outcome = isinstance(chosen, OutcomeModel)
    outputs = encoding.arm_count if is_of_outcome else 1
    is_multinomial = not is_of_outcome and encoding.arm_count > 2
    if chosen.is_flexible:
        sign = settings.sign if is_of_outcome else 1.0
        return Flexible(smooth=chosen.learner == "auto", outputs=outputs, sign=sign, seed=settings.seed)
    columns = nuisance_columns(settings)
    if chosen.learner not in ("linear", "logistic"):
        named = None if encoding.long_lists_in(columns) else NamedColumns.of(encoding, columns)
        classes = encoding.arm_count if is_multinomial else None
        return make_estimator(name, chosen, settings, named, outputs, is_binary, classes)
    if not is_binary and chosen.learner == "logistic":
        raise InputError(
            f"{name} is a classifier, but {settings.outcome!r} is not 0 or 1. Choose a regression learner.",
            code="bad_learner",
        )
    terms = columns if chosen.terms is None else chosen.terms
    treatment_terms = None
    if isinstance(chosen, OutcomeModel):
        treatment_terms = terms if chosen.treatment_terms is None else chosen.treatment_terms
    link: Link = "identity" if chosen.learner == "linear" else "logit"
    glm = make_glm(name, link, encoding, columns, terms=terms, treatment_terms=treatment_terms, penalty=chosen.penalty)
    return replace(glm, score_count=encoding.arm_count) if is_multinomial else glm


def make_glm(
    name: str,
    link: Link,
    encoding: Encoding,
    columns: Sequence[str],
    *,
    terms: Sequence[str],
    treatment_terms: Sequence[str] | None,
    penalty: float,
) -> Glm:
    """A model on `encoding.design_columns(columns)`. Unless `treatment_terms` is None, each arm has an output."""
    main = parse_terms(terms, columns, encoding, f"{name}.terms")
    modifiers = (
        () if treatment_terms is None else parse_terms(treatment_terms, columns, encoding, f"{name}.treatment_terms")
    )
    if len(main) + len(modifiers) * (encoding.arm_count - 1) > _MAX_GLM_TERMS:
        raise InputError(
            f"The model for {name} has over {_MAX_GLM_TERMS:,} terms. Give it fewer terms or covariates.",
            code="too_many_terms",
        )
    return Glm(
        link=link,
        outputs=1 if treatment_terms is None else encoding.arm_count,
        terms=main,
        treatment_terms=modifiers,
        offsets=encoding.scaling(columns).column_offsets,
        penalty=penalty,
    )
