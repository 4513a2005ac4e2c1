"""Chooses a cohort's Encoding from its profile, and says what that drops, fills in or pools."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.config.arms import arm_key, by_number, in_number_order
from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.data.checks import arm_levels
from earl_spark.data.code_categories import CodeCategories, choose_categories
from earl_spark.data.code_lists import count_name
from earl_spark.data.columns import NUMERIC
from earl_spark.data.counts import MIN_REPORTABLE_COUNT, counted
from earl_spark.data.encoding import Encoding
from earl_spark.data.features import FEW_CODES, MAX_CODES, MAX_TERMS, Category, Codes, Feature, Number
from earl_spark.data.labels import level_order
from earl_spark.data.outcome_checks import event_level
from earl_spark.data.profile import Profile
from earl_spark.data.roles import Roles, distinct
from earl_spark.data.tallies import MAX_NUMERAL_LEVELS
from earl_spark.errors import InputError, Problem, listing, sole

# In a design wider than this, terms that are nonzero in under _SPARSE_DENSITY of the rows are stored sparsely.
_DENSE_WIDTH = 64
_SPARSE_DENSITY = 0.1
# A sparse entry is a double and a 32-bit index.
_SPARSE_ENTRY_SIZE = 1.5
# In a column that would make too many terms, only a label with this share of the rows gets one.
_COMMON_SHARE = 0.01


@dataclass(frozen=True)
class _TermMoments:
    """`density` is the share of rows in which the term is not 0."""

    mean: float
    variance: float
    density: float

    @staticmethod
    def of_indicator(share: float) -> _TermMoments:
        return _TermMoments(mean=share, variance=share * (1 - share), density=share)


def choose_encoding(profile: Profile, roles: Roles, settings: Settings) -> Encoding:
    """The profile must have passed its checks."""
    long_lists = {name: tally for name, tally in profile.codes.items() if len(tally.counts) > FEW_CODES}
    counts = map(count_name, long_lists)
    features = [_feature(name, profile, roles, settings) for name in distinct(*roles.covariates, *roles.by, *counts)]
    by_list = (choose_categories(*each, profile.rows, settings.code_categories) for each in long_lists.items())
    features += filter(None, by_list)
    features = _abridged(features, profile, settings)
    _check_width(features)
    intercept = _TermMoments(mean=0.0, variance=1.0, density=1.0)
    terms = [intercept, *(term for feature in features for term in _term_moments(feature, profile))]
    variance = np.array([term.variance for term in terms])
    density = np.array([term.density for term in terms])
    is_sparse = (density < _SPARSE_DENSITY) & (len(terms) > _DENSE_WIDTH)
    dense_first = np.argsort(is_sparse, kind="stable")
    dense_width = int((~is_sparse).sum())

    keys = sorted(profile.subpopulations.counts, key=lambda key: [level_order(level) for level in key])
    return Encoding(
        features=tuple(features),
        center=np.where(is_sparse, 0, [term.mean for term in terms]),
        scale=np.where(variance > 0, np.sqrt(variance), 1.0),
        design_column=np.argsort(dense_first),
        dense_width=dense_width,
        stored_width=float(dense_width + _SPARSE_ENTRY_SIZE * density[is_sparse].sum()),
        roles=roles,
        arm_levels=arm_levels(profile, roles, settings),
        listed_arms=_listed_arms(settings),
        event_level=event_level(profile, roles, settings),
        sample_weight=settings.sample_weight,
        mean_sample_weight=profile.numbers[settings.sample_weight].mean if settings.sample_weight else 1.0,
        costs=_costs(settings),
        subpopulations={key: number for number, key in enumerate(keys, 1)},
    )


def _listed_arms(settings: Settings) -> tuple[int, ...]:
    keys = [arm_key(arm) for arm in in_number_order(settings.arms)]
    return tuple(keys.index(arm_key(arm)) for arm in settings.arms) or (CONTROL, TREATED)


def _costs(settings: Settings) -> dict[int, float | str]:
    cost = settings.treatment_cost
    return by_number(cost, settings.arms) if isinstance(cost, dict) else {TREATED: cost} if cost else {}


def _feature(name: str, profile: Profile, roles: Roles, settings: Settings) -> Feature:
    if name in roles.code_lists:
        return Codes.of(name, profile.codes[name], settings.code_names)
    if name in roles.categories:
        return Category.of(name, profile.labels[name])
    return Number.of(name, profile.numbers[name])


def _limited_terms(feature: Feature) -> int:
    """How many of its terms count toward MAX_TERMS."""
    return 0 if isinstance(feature, Codes) else len(feature.terms)


def _abridged(features: list[Feature], profile: Profile, settings: Settings) -> list[Feature]:
    """Where there would be too many terms, the widest columns keep those of their commonest labels alone.

    The default nuisances adjust for the other labels without a term for each. A model or rule for which the user
    named the column could not, so then nothing is left out, and the width is refused.
    """
    if settings.has_chosen_learner:
        return features
    needs_all_terms = {*(settings.rule_covariates or ()), *settings.by, *settings.trusted}
    by_name = {feature.name: feature for feature in features}
    for feature in sorted(features, key=lambda feature: -len(feature.terms)):
        if sum(map(_limited_terms, by_name.values())) < MAX_TERMS:
            break
        if isinstance(feature, Category) and feature.name not in needs_all_terms:
            fewest_rows = max(_COMMON_SHARE * profile.rows, MIN_REPORTABLE_COUNT)
            by_name[feature.name] = Category.of(feature.name, profile.labels[feature.name], fewest_rows)
    return list(by_name.values())


def _term_moments(feature: Feature, profile: Profile) -> list[_TermMoments]:
    rows = profile.rows
    if isinstance(feature, CodeCategories):
        return [_TermMoments.of_indicator(share) for share in feature.shares]
    if isinstance(feature, Codes):
        return [_TermMoments.of_indicator(profile.codes[feature.name].counts[code] / rows) for code in feature.codes]
    if isinstance(feature, Category):
        level_sizes = [profile.labels[feature.name].counts[level] for level in feature.levels]
        term_sizes = level_sizes[1:]
        if feature.other:
            term_sizes.append(rows - sum(level_sizes))
        return [_TermMoments.of_indicator(size / rows) for size in term_sizes]
    spread = profile.numbers[feature.name]
    variance = 0.0 if spread.constant else spread.squares / rows
    terms = [_TermMoments(mean=feature.fill, variance=variance, density=(spread.nonzero + spread.missing) / rows)]
    if feature.indicator:
        terms.append(_TermMoments.of_indicator(spread.missing / rows))
    return terms


def _check_width(features: list[Feature]) -> None:
    terms = 1 + sum(map(_limited_terms, features))
    if terms > MAX_TERMS:
        widest_first = [feature.name for feature in sorted(features, key=_limited_terms, reverse=True)]
        raise InputError(
            f"The covariates make {terms:,} terms, and the limit is {MAX_TERMS:,}. "
            f"Group the labels of the widest, or leave some out: {listing(widest_first, 3)}.",
            code="too_many_terms",
            column=widest_first[0],
        )


def encoding_warnings(profile: Profile, encoding: Encoding, settings: Settings) -> list[Problem]:
    covariates = set(encoding.roles.covariates) - set(encoding.roles.flags)
    imputed, pooled, abridged, empty, constant, many_numbers = [], [], [], [], [], []
    for feature in encoding.features:
        if feature.name not in covariates or isinstance(feature, Codes):
            continue
        if isinstance(feature, Number):
            spread = profile.numbers[feature.name]
            if not spread.count:
                empty.append(feature.name)
            elif spread.missing:
                imputed.append(feature.name)
            elif spread.constant:
                constant.append(feature.name)
            continue
        sizes = profile.labels[feature.name].counts.values()
        if len(sizes) == 1:
            (empty if None in profile.labels[feature.name].counts else constant).append(feature.name)
        is_by_dtype = encoding.roles.kinds[feature.name] in NUMERIC and feature.name not in settings.categorical
        if is_by_dtype and len(sizes) > MAX_NUMERAL_LEVELS:
            many_numbers.append(feature.name)
        # The default nuisances pool no labels, so pooling matters only where something else reads the terms.
        if not (feature.name in settings.rule_columns or settings.has_chosen_learner):
            continue
        if len(feature.levels) < sum(size >= MIN_REPORTABLE_COUNT for size in sizes):
            abridged.append(feature.name)
        elif len(feature.levels) < len(sizes):
            pooled.append(feature.name)

    warnings = [_dropped_rows(profile)] if profile.dropped else []
    pooled_for = "the rule and the learners that you chose" if settings.has_chosen_learner else "the rule alone"
    for code, names, what in (
        ("imputed", imputed, "Missing values were set to the column's mean, with an indicator, in"),
        ("rare_labels", pooled, f"For {pooled_for}, labels with under {MIN_REPORTABLE_COUNT} rows were pooled in"),
        (
            "many_labels",
            abridged,
            f"For the rule alone, labels with under {_COMMON_SHARE:.0%} of the rows were pooled in",
        ),
        ("read_as_labels", many_numbers, "Convert any measurement among these categoricals, which are read as labels:"),
        ("constant", constant, "These covariates never vary, and have no effect:"),
        ("empty_column", empty, "Nothing is adjusted for by a covariate that is empty. Check how you made"),
    ):
        if names:
            warnings.append(Problem(code, sole(names), f"{what} {listing(names)}."))
    for feature in encoding.features:
        if isinstance(feature, Codes) and feature.name in profile.codes:
            warnings += _codes_left_out(feature, profile)
    return warnings


def _codes_left_out(feature: Codes, profile: Profile) -> list[Problem]:
    name = feature.name
    distinct_codes = len(profile.codes[name].counts)
    if not distinct_codes:
        return [Problem("empty_column", name, f"The lists in {name!r} are all empty, and have no effect.")]
    if distinct_codes == len(feature.codes):
        return []
    which = f"with under {MIN_REPORTABLE_COUNT} rows"
    if len(feature.codes) == MAX_CODES:
        which = f"past the commonest {MAX_CODES:,}"
    message = (
        f"Of the {distinct_codes:,} codes in {name!r}, the {distinct_codes - len(feature.codes):,} {which} have no "
        "effect of their own. To adjust for them, group them under shorter codes."
    )
    return [Problem("rare_codes", name, message)]


def _dropped_rows(profile: Profile) -> Problem:
    rows = counted(profile.dropped)
    # Beside the rows that are left, the total would give a small count away.
    if profile.dropped >= MIN_REPORTABLE_COUNT:
        rows += f" of {profile.rows + profile.dropped:,}"
    return Problem("rows_dropped", None, f"missing: drop left out {rows} rows, which lack a covariate.")
