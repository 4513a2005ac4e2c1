"""Gives the made-up claims cohort more of what real claims hold: prescribers, rare codes and a negative control."""

from __future__ import annotations

from datetime import timedelta

import numpy as np
import pandas as pd

from earl_spark.study.claims import as_claims, claims_cohort

CODES = [f"dx{number:02d}" for number in range(1, 21)]
_MEMBERS_PER_PRESCRIBER, _PRESCRIBERS_PER_PRACTICE = 25, 4
_SPRAIN_CODE = "S93.4"


def cohort_with_prescribers(members: int, seed: int = 0) -> pd.DataFrame:
    """`claims_cohort`, with a `prescriber`, a `practice`, the flags CODES, and `injury_visits`, which no drug causes.

    Prescribers differ greatly in size. Those who favour high intensity also have costlier patients, so they confound.
    """
    cohort = claims_cohort(members, seed)
    rng = np.random.default_rng([seed, 2])
    size = len(cohort)
    count = max(members // _MEMBERS_PER_PRESCRIBER, 40)
    practice = np.arange(count) // _PRESCRIBERS_PER_PRACTICE
    habit = 0.5 * (rng.normal(size=count)[practice] + rng.normal(size=count))
    busyness = np.exp(rng.normal(size=count))

    # The treatment is already drawn, so each arm draws its prescribers, by odds that lean with their habit.
    gets_high = (cohort["drug"] == "high_intensity").to_numpy()
    prescriber = np.empty(size, int)
    for is_high, leaning in ((False, -0.5), (True, 0.5)):
        odds = busyness * np.exp(leaning * habit)
        in_arm = gets_high == is_high
        prescriber[in_arm] = rng.choice(count, in_arm.sum(), p=odds / odds.sum())

    illnesses = cohort[["diabetes", "heart_disease", "kidney_disease"]].sum(axis=1).to_numpy(float)
    codes = rng.random((size, len(CODES))) < np.outer(1 + illnesses, np.geomspace(0.002, 0.03, len(CODES)))
    costliness = np.exp(0.15 * habit[prescriber] + 0.1 * codes.sum(axis=1))
    return cohort.assign(
        prescriber=[f"P{number:06d}" for number in prescriber],
        practice=[f"G{number:05d}" for number in practice[prescriber]],
        **dict(zip(CODES, codes.T, strict=True)),
        injury_visits=rng.poisson(0.2 * (1 + illnesses) * costliness),
        cost_12m=(cohort["cost_12m"] * costliness).round(2),
        true_saving=cohort["true_saving"] * costliness,
    )


def tables_with_prescribers(members: int, seed: int = 0) -> dict[str, pd.DataFrame]:
    """`cohort_with_prescribers` as long tables. As in real claims, some lines come twice, and some codes lack dots."""
    people = cohort_with_prescribers(members, seed).head(members)
    tables = as_claims(people, seed)
    rng = np.random.default_rng([seed, 3])
    is_fill = tables["claims"]["kind"] == "fill"
    fills = tables["claims"][is_fill].merge(people[["member_id", "prescriber", "practice"]])
    starts = pd.to_datetime(fills["day"]).groupby(fills["member_id"]).min()

    def visits(member_ids: pd.Series, code: str, earliest: int) -> pd.DataFrame:
        """Each on a day of the year that begins so many days from the member's start."""
        days = starts[member_ids] + pd.to_timedelta(earliest + rng.integers(0, 365, len(member_ids)), "D")
        return days.dt.date.reset_index(name="day").assign(kind="visit", code=code, paid=0.0)

    rare = [visits(people["member_id"][people[code]], code, earliest=-365) for code in CODES]
    sprains = visits(people["member_id"].repeat(people["injury_visits"]), _SPRAIN_CODE, earliest=0)
    claims = pd.concat([tables["claims"][~is_fill], fills, *rare, sprains], ignore_index=True)
    claims["code"] = claims["code"].where(rng.random(len(claims)) < 0.7, claims["code"].str.replace(".", ""))
    claims = pd.concat([claims, claims[rng.random(len(claims)) < 0.01]], ignore_index=True)
    # As in real labs, some were measured before too. Only the latest value counts.
    earlier = tables["labs"][::3]
    earlier = earlier.assign(day=earlier["day"] - timedelta(days=300), ldl=earlier["ldl"] + 10)
    return tables | {"claims": claims, "labs": pd.concat([earlier, tables["labs"]], ignore_index=True)}
