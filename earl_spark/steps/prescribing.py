"""Looks in one sample at how the treatment was chosen: who never gets an arm, and which guidelines steer the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import FREE, singled_out
from earl_spark.core.design import Array, Scaling
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.guidelines.finder import GuidelineFinder, Guidelines
from earl_spark.core.nuisance.screening import screen
from earl_spark.core.policy.branching.bins import Binner, Covariate
from earl_spark.core.policy.branching.positivity import NeverGiven, PositivitySearch, design_effect
from earl_spark.core.policy.branching.questionnaire import Questionnaire
from earl_spark.core.policy.branching.questions import Answers
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.positivity import OneSidedGroups
from earl_spark.errors import InputError, Problem, listing, sole
from earl_spark.results.diagnostics import OneSidedGroup
from earl_spark.rules.forms.branching_learners import asked_covariates
from earl_spark.rules.words import Vocabulary, treatment_words
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.crossfit import fit_roughly
from earl_spark.steps.learners import covariate_inputs, nuisance_columns
from earl_spark.steps.regressions import Inputs, Regression

# Of a wide design, only the columns that follow the treatment most closely are asked about.
_MOST_COLUMNS = 200
_MOST_LIMITS = 200
_LEAST_SHARE_LEFT = 0.05


@dataclass(frozen=True)
class _Prescribing:
    """The `groups` leave a choice to this share of the rows, and may leave `nothing_to_compare`.

    The `guidelines` read the sample's columns.
    """

    groups: list[NeverGiven]
    share_left: float
    nothing_to_compare: bool
    guidelines: Guidelines | None


@dataclass(frozen=True)
class _Search:
    """Groups may ask about these `covariates`, and guidelines may read these `columns`. Either may be empty.

    The response is the outcome, and then whether each arm is allowed.
    """

    covariates: list[Covariate]
    scaling: Scaling
    columns: Array

    def fit(self, rows: NuisanceRows) -> _Prescribing:
        if not len(rows):
            return _Prescribing(groups=[], share_left=0.0, nothing_to_compare=True, guidelines=None)
        outcome, allowed = rows.response[:, 0], rows.response[:, 1:] > 0
        groups, allowed = self._groups(rows, allowed) if self.covariates else ([], allowed)
        has_choice = allowed.sum(axis=1) > 1
        guidelines = None
        if len(self.columns) > 1:
            others = replace(rows, x=rows.x.select(self.columns), response=outcome).where(has_choice)
            guidelines = GuidelineFinder(allowed.shape[1]).fit(others)
        # By arm, since a rare treatment can be compared well within a sliver of the cohort.
        shares_left = [has_choice[rows.arm == arm].mean() for arm in np.unique(rows.arm[has_choice])]
        nothing_to_compare = len(shares_left) < 2 or bool(max(shares_left) < _LEAST_SHARE_LEFT)
        return _Prescribing(groups, float(has_choice.mean()), nothing_to_compare, guidelines)

    def _groups(self, rows: NuisanceRows, allowed: Array) -> tuple[list[NeverGiven], Array]:
        related = [screen(rows.x, (rows.arm == arm) * 1.0).best(_MOST_COLUMNS) for arm in singled_out(allowed.shape[1])]
        terms = set(self.scaling.term[np.concatenate(related)].tolist())
        answers = Answers(rows.x.transposed_in_memory(), self.scaling)
        weight = 1 / design_effect(rows.arm, rows.cluster)
        binner = Binner(answers, np.full(len(rows), weight), MIN_REPORTABLE_COUNT, _MOST_LIMITS, soft=False)
        questionnaire = Questionnaire.of(
            [binner.bins(each) for each in self.covariates if terms.intersection(each.terms)]
        )
        search = PositivitySearch(answers, questionnaire, rows.arm, rows.cluster, weight, MIN_REPORTABLE_COUNT)
        return search.groups(allowed)


@dataclass(frozen=True)
class _OutcomeAndAllowed:
    arms: int

    def __call__(self, records: pa.Table, patients: Patients) -> Array:
        allowed = np.ones((len(patients), self.arms)) if patients.allowed is None else patients.allowed
        return np.column_stack([patients.outcome, allowed])


def _has_a_choice(records: pa.Table, patients: Patients) -> Array:
    return patients.forced == FREE


def study_prescribing(cohort: Cohort, settings: Settings) -> Cohort:
    """For a cohort whose labels have been listed. Where all had the same chances, there is nothing to find."""
    if settings.propensity.constant is not None:
        return cohort
    encoding = cohort.encoding
    derived = encoding.derived_from(nuisance_columns(settings))
    names = (*nuisance_columns(settings), *derived)
    features, columns = encoding.features_of(names), encoding.design_columns(names)
    # A prescriber's habit is no trait of a patient, and a past year's tells nothing of today's.
    unasked = {*encoding.labels.names, *encoding.roles.flags, *derived, *settings.trusted, settings.calendar_time}
    has_own_learner = settings.propensity.is_flexible or settings.outcome_model.is_flexible
    # Through a gate, the model of censoring would see the calendar, which it must not.
    dated = () if settings.calendar_time is None else encoding.design_columns([settings.calendar_time])[1:]
    is_for_guidelines = np.isin(columns, np.setdiff1d(covariate_inputs(cohort, settings).columns, dated))
    search = _Search(
        covariates=[covariate for feature, covariate in asked_covariates(features) if feature.name not in unasked],
        scaling=encoding.scaling(names),
        columns=np.flatnonzero(is_for_guidelines & has_own_learner & (not settings.propensity.is_known)),
    )
    response = _OutcomeAndAllowed(encoding.arm_count)
    regression = Regression("The search of the prescribing", search, response, Inputs(columns), (_has_a_choice,))
    (prescribing,) = fit_roughly(cohort, [regression], settings, most_rows=np.inf)

    if prescribing.guidelines is not None:
        in_cohort = columns[search.columns[prescribing.guidelines.columns]]
        cohort = replace(cohort, guidelines=replace(prescribing.guidelines, columns=in_cohort))
    if not prescribing.groups:
        return cohort
    encoding = replace(encoding, one_sided=OneSidedGroups.of(features, prescribing.groups, encoding.arm_count))
    warnings = [*cohort.warnings, _note(encoding, prescribing.nothing_to_compare)]
    return replace(cohort, encoding=encoding, warnings=warnings, share_outside_groups=prescribing.share_left)


def describe_one_sided(encoding: Encoding) -> list[OneSidedGroup] | None:
    if encoding.one_sided is None:
        return None
    vocabulary = Vocabulary(encoding.one_sided.features, arms=())
    return [
        OneSidedGroup(
            never_given=encoding.arm_labels[group.arm], where=" and ".join(vocabulary.conditions(group.branch))
        )
        for group in encoding.one_sided.groups
    ]


def _note(encoding: Encoding, nothing_to_compare: bool) -> Problem:
    """Refuses a cohort in which the groups leave hardly anyone to compare."""
    assert encoding.one_sided is not None
    words = dict(zip(encoding.arm_labels, treatment_words(encoding.roles.treatment, encoding.arm_labels), strict=True))
    groups = [f"{words[each.never_given]} where {each.where}" for each in describe_one_sided(encoding) or []]
    finding = f"Hardly anyone got {', nor '.join(groups)}."
    columns = [feature.name for feature in encoding.one_sided.features]
    if nothing_to_compare:
        raise InputError(
            f"There is no overlap. {finding} That leaves hardly anyone to compare. Restrict the cohort to patients who "
            f"could get either or, if it was measured after the choice, leave out {listing(columns)}.",
            code="no_overlap",
            column=sole(columns),
        )
    message = (
        f"{finding} The data cannot show what it does for those patients. So the rule does not give it to them, and "
        "they are left out of its effect."
    )
    return Problem("one_sided_groups", sole(columns), message)
