"""Refuses a cohort that cannot give a trustworthy rule, from its profile, before any model is fitted.

To add a check, write a function that yields Problems, and list it in `_CHECKS`. `profile.numbers` has a Spread of each
column that is read as numbers, and `profile.labels` a Tally of each that is read as labels. The outcome can be either,
and with `roles.follow_up` it is the time. A refusal stays with the user, so it may give a small count, but never a
label that so few rows have.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from earl_spark.config.arms import MOST_ARMS, in_number_order
from earl_spark.config.conflicts import CHANCE_SLACK
from earl_spark.config.settings import Settings
from earl_spark.data.columns import Level
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.labels import find_label, spell
from earl_spark.data.outcome_checks import outcome_problems
from earl_spark.data.profile import MAX_LEVELS, Profile, Tally
from earl_spark.data.records import numbers
from earl_spark.data.roles import Roles, columns_in
from earl_spark.data.tallies import keep_known, misread, nameable, present
from earl_spark.errors import InputError, Problem, listing

_MAX_SUBPOPULATIONS = 10_000
_LARGEST_SQUARES = 1e250


def require_rows(profile: Profile | None, settings: Settings) -> Profile:
    """A table without blocks has no profile."""
    if profile is not None and profile.rows:
        return profile
    if profile is not None and profile.dropped:
        message = "Every row lacks a covariate, so missing: drop keeps none. Use missing: impute."
    elif settings.filter:
        message = "The filter keeps no rows. Check it."
    else:
        message = "The table has no rows. Check the source."
    raise InputError(message, code="no_rows")


def profile_problems(profile: Profile, roles: Roles, settings: Settings) -> list[Problem]:
    return [problem for check in _CHECKS for problem in check(profile, roles, settings)]


def arm_levels(profile: Profile, roles: Roles, settings: Settings) -> tuple[str, ...]:
    """The treatment's labels by arm, for a profile that has passed its checks."""
    levels = list(profile.labels[roles.treatment].counts)
    if settings.arms:
        kind = roles.kinds[roles.treatment]
        return tuple(str(find_label(arm, levels, kind)) for arm in in_number_order(settings.arms))
    treated = _treated_level(profile, roles, settings)
    return next(str(level) for level in levels if level != treated), str(treated)


def _treated_level(profile: Profile, roles: Roles, settings: Settings) -> Level:
    """The label of the treated arm, or None if the settings and the column do not tell."""
    levels = list(profile.labels[roles.treatment].counts)
    kind = roles.kinds[roles.treatment]
    if settings.treated is not None:
        return find_label(settings.treated, levels, kind)
    as_numbers = {spell(level, "real") for level in levels if level is not None}
    return find_label(1, levels, kind) if as_numbers in ({"0", "1"}, {"-1", "1"}) else None


def _treatment(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    name = roles.treatment
    tally = profile.labels[name]
    levels = present(tally)
    if missing := tally.counts[None]:
        remedy = "Fill them in, or set a when that they do not meet." if roles.is_later_stage else keep_known(name)
        message = f"The treatment {name!r} is missing in {missing:,} of {profile.rows:,} rows. {remedy}"
        yield Problem("missing_values", name, message)
    if settings.arms and not tally.overflow:
        yield from _listed_arms(tally, name, roles, settings)
    elif tally.overflow or len(levels) > 2:
        count = "very many" if tally.overflow else f"{len(levels):,} ({nameable(tally)})"
        remedy = f"Keep two with a filter, or recode it. To choose among up to {MOST_ARMS}, list them in arms."
        message = f"The treatment {name!r} must have two labels, but has {count}. {remedy}"
        yield Problem("too_many_labels", name, message)
    elif len(levels) == 1:
        cause = f"The treatment {name!r} has one label only ({nameable(tally)})."
        yield Problem("one_arm", name, f"{cause} The cohort needs rows from both arms.")
    elif levels and _treated_level(profile, roles, settings) is None:
        given = "" if settings.treated is None else f", not {settings.treated!r}"
        message = f"Set treated to one of the labels of {name!r}: {nameable(tally)}{given}."
        yield Problem("unknown_label", name, message)


def _listed_arms(tally: Tally[Level], name: str, roles: Roles, settings: Settings) -> Iterator[Problem]:
    labels = present(tally)
    levels = [find_label(arm, list(labels), roles.kinds[name]) for arm in settings.arms]
    if absent := [arm for arm, level in zip(settings.arms, levels, strict=True) if level is None]:
        message = f"No row has the arm {listing(absent)}. Set arms to the labels of {name!r}: {nameable(tally)}."
        yield Problem("unknown_label", name, message)
    elif len(set(levels)) < len(levels):
        yield Problem("unknown_label", name, f"Two of the arms mean the same label of {name!r}. Keep one.")
    elif len(labels) > len(levels):
        others: Counter[Level] = Counter({level: rows for level, rows in labels.items() if level not in levels})
        cause = f"The treatment {name!r} has labels that are not in arms: {nameable(Tally(others))}."
        yield Problem("too_many_labels", name, f"{cause} Add them, or leave their rows out with a filter.")


def _arms_left(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    if profile.no_arm_left:
        message = (
            f"never_treat rules out every arm in {profile.no_arm_left:,} rows, where an unknown counts as true. "
            "Leave them out with a filter, or leave them one arm."
        )
        yield Problem("no_arm_left", None, message)


def _covariates(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    for name in roles.covariates:
        if name in roles.code_lists:
            if profile.codes[name].overflow:
                message = f"The lists in {name!r} have over {MAX_LEVELS:,} distinct codes. Group or shorten the codes."
                yield Problem("too_many_labels", name, message)
            continue
        is_category = name in roles.categories
        missing = profile.labels[name].counts[None] if is_category else profile.numbers[name].missing
        if missing and settings.missing == "error":
            message = f"Column {name!r} is missing in {missing:,} rows. Fill them in, or set missing to impute or drop."
            yield Problem("missing_values", name, message)
        if is_category:
            yield from _category(name, profile, declared=name in roles.declared_categories)


def _category(name: str, profile: Profile, declared: bool) -> Iterator[Problem]:
    tally = profile.labels[name]
    if not declared and (mistake := misread(present(tally))):
        yield Problem(
            "wrong_type", name, f"Column {name!r} holds {mistake}, or list it in categorical if they are codes."
        )
    elif tally.overflow:
        message = f"Column {name!r} has over {MAX_LEVELS:,} labels. Group them, make it numeric, or leave it out."
        yield Problem("too_many_labels", name, message)
    elif len(tally.counts) > profile.rows / 2 >= 2 * MIN_REPORTABLE_COUNT:
        cause = f"Most labels of {name!r} have one row, as with an id."
        yield Problem("too_many_labels", name, f"{cause} Group its labels, or leave it out.")


def _ids(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    if roles.id is not None and profile.no_id:
        message = f"The id {roles.id!r} is missing in {profile.no_id:,} rows. {keep_known(roles.id)}"
        yield Problem("missing_values", roles.id, message)
    if roles.cluster is not None and profile.no_cluster:
        cause = f"The cluster {roles.cluster!r} is missing in {profile.no_cluster:,} rows."
        yield Problem("missing_values", roles.cluster, f"{cause} {keep_known(roles.cluster)}")


def _negative_controls(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    for name in roles.negative_controls:
        spread = profile.numbers[name]
        if spread.missing:
            cause = f"The negative control {name!r} is missing in {spread.missing:,} rows."
            yield Problem("missing_values", name, f"{cause} {keep_known(name)}")
        elif spread.constant:
            message = f"The negative control {name!r} is the same in every row, so it can show nothing. Remove it."
            yield Problem("constant_outcome", name, message)


def _subpopulations(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    if profile.subpopulations.overflow or len(profile.subpopulations.counts) > _MAX_SUBPOPULATIONS:
        message = (
            f"by: {listing(roles.by)} makes more than {_MAX_SUBPOPULATIONS:,} subpopulations. Use coarser columns."
        )
        yield Problem("too_many_subpopulations", roles.by[0], message)


def _huge_numbers(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    for name, spread in profile.numbers.items():
        if spread.infinite:
            message = f"Column {name!r} is infinite in {spread.infinite:,} rows. Correct them, or make them null."
            yield Problem("infinite_values", name, message)
        elif not np.isfinite(spread.squares) or spread.squares > _LARGEST_SQUARES:
            message = f"Column {name!r} holds numbers too large to square. Correct them, or rescale the column."
            yield Problem("bad_values", name, message)


def _time_followed(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    if (name := settings.followed) is None:
        return
    spread = profile.numbers[name]
    if spread.missing or spread.low < 0:
        message = f"The time followed, {name!r}, is missing or negative in some rows. Correct it."
        yield Problem("bad_values", name, message)


def _sample_weights(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    if (name := settings.sample_weight) is None:
        return
    spread = profile.numbers[name]
    if spread.missing or spread.low < 0 or spread.high <= 0:
        message = f"The sample weight {name!r} is missing or negative in some rows, or 0 in all. Correct it."
        yield Problem("bad_values", name, message)


def _treatment_costs(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    for name in columns_in(settings, "treatment_cost").values():
        if profile.numbers[name].missing:
            message = f"The treatment_cost {name!r} must be known for every row, treated or not. Fill it in."
            yield Problem("missing_values", name, message)


def _known_propensities(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    names = list(columns_in(settings, "propensity.column").values())
    for name in names:
        spread = profile.numbers[name]
        if spread.missing or spread.low <= 0 or spread.high >= 1:
            message = (
                f"The propensity {name!r} must lie strictly between 0 and 1 in every row. Where it is 0 or 1, the "
                "data cannot show what the other treatment would do: leave those rows out with a filter."
            )
            yield Problem("bad_values", name, message)
    if len(names) > 1:
        totals = np.sum([numbers(profile.sample.records, name) for name in names], axis=0)
        if np.any(np.abs(totals - 1) > CHANCE_SLACK):
            yield Problem("bad_values", None, f"The propensities {listing(names)} must add up to 1. Correct them.")


_CHECKS = (
    _treatment,
    _arms_left,
    outcome_problems,
    _covariates,
    _ids,
    _negative_controls,
    _subpopulations,
    _huge_numbers,
    _time_followed,
    _sample_weights,
    _treatment_costs,
    _known_propensities,
)
