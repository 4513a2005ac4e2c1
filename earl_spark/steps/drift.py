"""How far a cohort's covariates have moved from an earlier cohort's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from earl_spark.data.counts import MIN_REPORTABLE_COUNT, is_small
from earl_spark.data.labels import caseless
from earl_spark.steps.cohort import Cohort

MeanAndVariance = tuple[float, float]


def covariate_moments(stages: Sequence[Cohort]) -> dict[str, MeanAndVariance]:
    """Of each covariate, among those who face the first stage that has it."""
    moments: dict[str, MeanAndVariance] = {}
    seen: set[str] = set()
    for cohort in stages:
        roles = cohort.encoding.roles
        # Calendar time always moves on.
        names = [name for name in roles.covariates if name not in seen and name != roles.calendar_time]
        moments |= _moments(cohort, names)
        seen.update(names)
    return moments


def _moments(cohort: Cohort, names: Sequence[str]) -> dict[str, MeanAndVariance]:
    """Of each number, label and missing-value indicator that rests on enough rows to leave the lake."""
    profile = cohort.profile
    roles = cohort.encoding.roles
    moments = {}
    indicator_counts = {}
    for name in names:
        if name in roles.categories or name in roles.code_lists:
            tally = profile.codes[name] if name in roles.code_lists else profile.labels[name]
            for level, rows in tally.counts.items():
                indicator_counts[f"{name}={caseless(level) or '(missing)'}"] = rows
            continue
        spread = profile.numbers[name]
        indicator_counts[f"{name}=(missing)"] = spread.missing
        # The mean of a column of zeros and ones gives the count of both.
        zeros = spread.count - spread.nonzero if spread.high == 1 else 0
        if spread.count and not is_small(spread.nonzero) and not is_small(zeros):
            moments[name] = (float(spread.mean), float(spread.squares / spread.count))
    for term, rows in indicator_counts.items():
        if min(rows, profile.rows - rows) >= MIN_REPORTABLE_COUNT:
            share = rows / profile.rows
            moments[term] = (share, share * (1 - share))
    return moments


def drift(before: Mapping[str, MeanAndVariance], now: Mapping[str, MeanAndVariance]) -> dict[str, float]:
    """Standardized mean differences, now less before, largest first. A label that one side lacks has share 0."""
    gaps = {}
    for term in {**before, **now}:
        is_indicator = "=" in term
        if is_indicator or (term in before and term in now):
            old_mean, old_variance = before.get(term, (0.0, 0.0))
            new_mean, new_variance = now.get(term, (0.0, 0.0))
            deviation = ((old_variance + new_variance) / 2) ** 0.5
            gaps[term] = (new_mean - old_mean) / (deviation or 1.0)
    return dict(sorted(gaps.items(), key=lambda item: -abs(item[1])))
