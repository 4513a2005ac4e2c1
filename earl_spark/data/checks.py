"""Refuses a cohort that cannot give a trustworthy rule, from its profile, before any model is fitted."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from earl_spark.data.columns import MIN_CELL, Kind, Level, spell
from earl_spark.data.profile import MAX_LEVELS, Profile, Tally
from earl_spark.data.roles import Roles
from earl_spark.errors import InputError, listing
from earl_spark.io.text import NUMERAL, PATTERNS

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings

MAX_GROUPS = 10_000
# Text with more distinct numerals than this is a measurement that was stored as text, not a list of codes.
_MAX_NUMERAL_LEVELS = 20
_DATE = re.compile(r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}|" + PATTERNS["local_date"])
_NUMERAL = re.compile(NUMERAL)


def with_rows(profile: Profile | None, settings: Settings) -> Profile:
    if profile is None or not profile.rows:
        if profile is not None and profile.dropped:
            raise InputError("Every row lacks a covariate, so missing: drop keeps none. Use missing: impute.")
        cause = "The filter keeps no rows. Check it" if settings.filter else "The table has no rows. Check the source"
        raise InputError(f"{cause}.")
    return profile


def profile_problems(profile: Profile, roles: Roles, settings: Settings) -> list[str]:
    checks = (_treatment, _outcome if roles.follow_up is None else _follow_up, _covariates, _other_columns)
    return [problem for check in checks for problem in check(profile, roles, settings)]


def find_label(wanted: Any, levels: list[Level], kind: Kind) -> Level:
    """The level that a setting means: its exact spelling, or the only one that differs by case or as a number."""
    if spell(wanted, kind) in levels:
        return spell(wanted, kind)
    text, number = str(wanted).strip().casefold(), spell(wanted, "real")
    alike = [
        level
        for level in levels
        if level is not None and (level.strip().casefold() == text or (number and spell(level, "real") == number))
    ]
    return alike[0] if len(alike) == 1 else None


def treated_level(profile: Profile, roles: Roles, settings: Settings) -> Level:
    levels = list(profile.labels[roles.treatment].counts)
    if settings.treated is not None:
        return find_label(settings.treated, levels, roles.kinds[roles.treatment])
    as_numbers = {spell(level, "real") for level in levels if level is not None}
    return find_label(1, levels, roles.kinds[roles.treatment]) if as_numbers in ({"0", "1"}, {"-1", "1"}) else None


def event_level(profile: Profile, roles: Roles, settings: Settings) -> Level:
    """The outcome label that counts as 1, if the outcome has labels."""
    if settings.outcome_label is None:
        return None
    return find_label(settings.outcome_label, list(profile.labels[roles.outcome].counts), roles.kinds[roles.outcome])


def _nameable(tally: Tally) -> str:
    common = [level for level, rows in tally.counts.most_common() if level is not None and rows >= MIN_CELL]
    rare = len(_present(tally)) - len(common)
    return ", ".join(filter(None, [listing(common), f"{rare:,} with under {MIN_CELL} rows" if rare else ""]))


def _present(tally: Tally) -> Counter[Any]:
    return Counter({level: rows for level, rows in tally.counts.items() if level is not None})


def _keep_known(name: str) -> str:
    return f'Fill them in, or leave them out with filter: "`{name}` IS NOT NULL".'


def _treatment(profile: Profile, roles: Roles, settings: Settings) -> Iterator[str]:
    name, tally = roles.treatment, profile.labels[roles.treatment]
    levels = _present(tally)
    if missing := tally.counts[None]:
        yield f"The treatment {name!r} is missing in {missing:,} of {profile.rows:,} rows. {_keep_known(name)}"
    if tally.overflow or len(levels) > 2:
        found = "very many" if tally.overflow else f"{len(levels):,} ({_nameable(tally)})"
        yield f"The treatment {name!r} must have two labels, but has {found}. Keep two with a filter, or recode it."
    elif len(levels) == 1:
        yield f"The treatment {name!r} has one label only ({_nameable(tally)}). The cohort needs rows from both arms."
    elif levels and treated_level(profile, roles, settings) is None:
        given = "" if settings.treated is None else f", not {settings.treated!r}"
        yield f"Set treated to one of the labels of {name!r}: {_nameable(tally)}{given}."


def _outcome(profile: Profile, roles: Roles, settings: Settings) -> Iterator[str]:
    name, lost = roles.outcome, profile.no_outcome.counts
    if lost and (
        settings.missing_outcome == "error"
        or any(lost[arm] == rows for arm, rows in profile.labels[roles.treatment].counts.items() if arm)
    ):
        arms = profile.labels[roles.treatment].counts
        shown = [arm for arm in sorted(filter(None, arms)) if arms[arm] >= MIN_CELL][:4]
        by_arm = "; ".join(f"{lost[arm]:,} of {arms[arm]:,} with {roles.treatment} = {arm!r}" for arm in shown)
        yield (
            f"The outcome {name!r} is missing in {lost.total():,} rows ({by_arm}). {_keep_known(name)} "
            "That biases the rule if patients with bad outcomes are the ones lost. Where both arms have outcomes, "
            "missing_outcome: reweight corrects for who is lost."
        )
    if name in profile.numbers:
        if profile.numbers[name].count and profile.numbers[name].constant:
            yield f"The outcome {name!r} is the same in every row, so no treatment can be better. Check the column."
        return
    tally = profile.labels[name]
    if tally.overflow or len(_present(tally)) > 2:
        yield f"The outcome {name!r} is read as labels, and has more than two. Make it numeric, with no outcome_label."
    elif len(_present(tally)) == 1:
        yield f"The outcome {name!r} is the same in every row, so no treatment can be better. Check the column."
    elif event_level(profile, roles, settings) is None:
        yield f"Set outcome_label to the label of {name!r} that counts as 1: {_nameable(tally)}."


def _follow_up(profile: Profile, roles: Roles, settings: Settings) -> Iterator[str]:
    time = profile.numbers[roles.outcome]
    event = profile.numbers[str(settings.event)]
    horizon = settings.horizon or 0
    if time.missing or time.low < 0:
        yield (
            f"The time {roles.outcome!r} is missing or negative in some rows. Correct them, "
            "or leave them out with a filter."
        )
    elif time.high < horizon and profile.no_outcome.counts:
        yield (
            f"Nobody is followed to the horizon, {horizon:g}. Choose a shorter one, in the units of {roles.outcome!r}."
        )
    elif time.low > horizon or (time.low == horizon and settings.measure != "event_free"):
        yield (
            f"Nothing happens before the horizon, {horizon:g}. Choose a longer one, in the units of {roles.outcome!r}."
        )
    if profile.event_not_binary:
        yield f"The event {settings.event!r} must be 1 for an event and 0 for censoring in every row. Recode it."
    elif not event.nonzero:
        yield f"The event {settings.event!r} is 0 in every row, so no treatment can be better. Check the column."


def _covariates(profile: Profile, roles: Roles, settings: Settings) -> Iterator[str]:
    for name in roles.covariates:
        missing = profile.labels[name].counts[None] if name in roles.categories else profile.numbers[name].missing
        if missing and settings.missing == "error":
            yield f"Column {name!r} is missing in {missing:,} rows. Fill them in, or set missing to impute or drop."
        if name not in roles.categories:
            continue
        tally = profile.labels[name]
        if name not in (*settings.categorical, *settings.by) and (misread := _misread(_present(tally))):
            yield f"Column {name!r} holds {misread}, or list it in categorical if they are codes."
        elif tally.overflow:
            yield f"Column {name!r} has over {MAX_LEVELS:,} labels. Group them, make it numeric, or leave it out."
        elif max(tally.counts.values()) < MIN_CELL <= profile.rows / 4:
            yield f"No label of {name!r} has {MIN_CELL} rows, as with an id. Group its labels, or leave it out."


def _misread(levels: Counter[Any]) -> str | None:
    """Why text that would become a category looks like something else."""
    numerals = [rows for level, rows in levels.items() if _NUMERAL.match(level)]
    if 2 * sum(numerals) > levels.total():
        if stray := levels.total() - sum(numerals):
            return f"numbers as text, and other text in {stray:,} rows. Correct those and convert it"
        return "numbers as text. Convert it" if len(numerals) > _MAX_NUMERAL_LEVELS else None
    dates = sum(rows for level, rows in levels.items() if _DATE.match(level))
    return "dates. Turn it into a number, such as an age or a year" if 2 * dates > levels.total() else None


def _other_columns(profile: Profile, roles: Roles, settings: Settings) -> Iterator[str]:
    if profile.no_id:
        yield f"The id {roles.id!r} is missing in {profile.no_id:,} rows. {_keep_known(str(roles.id))}"
    if profile.groups.overflow or len(profile.groups.counts) > MAX_GROUPS:
        yield f"by: {listing(roles.by)} makes more than {MAX_GROUPS:,} subpopulations. Use coarser columns."
    for name, spread in profile.numbers.items():
        if spread.infinite:
            yield f"Column {name!r} is infinite in {spread.infinite:,} rows. Correct them, or make them null."
        elif not np.isfinite(spread.squares) or spread.squares > 1e250:
            yield f"Column {name!r} holds numbers too large to square. Correct them, or rescale the column."
    if (name := settings.sample_weight or "") in profile.numbers:
        spread = profile.numbers[name]
        if spread.missing or spread.low < 0 or spread.high <= 0:
            yield f"The sample weight {name!r} is missing or negative in some rows, or 0 in all. Correct it."
    if isinstance(settings.treatment_cost, str) and profile.numbers[settings.treatment_cost].missing:
        yield f"The treatment_cost {settings.treatment_cost!r} must be known for every row, treated or not. Fill it in."
    if (name := settings.propensity.column or "") in profile.numbers:
        spread = profile.numbers[name]
        if spread.missing or spread.low <= 0 or spread.high >= 1:
            yield (
                f"The propensity {name!r} must lie strictly between 0 and 1 in every row. Where it is 0 or 1, the "
                "data cannot show what the other treatment would do: leave those rows out with a filter."
            )
