"""A made-up claims cohort: statin intensity and the next year's costs, with each member's true effect.

A seed gives the same cohort in every release, so the order of the random draws must stay.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

_REGION_SHARES = {"midwest": 0.24, "northeast": 0.2, "south": 0.33, "west": 0.225, "territories": 0.005}
_PLANS = ("HMO", "PPO", "Medicare Advantage", "Medicaid")
_DIAGNOSIS_CODES = {"diabetes": "E11.9", "heart_disease": "I25.10", "kidney_disease": "N18.30"}
_CHECKUP_CODE = "Z00.00"
_MEAN_AGE, _AGE_SD = 63, 11
_MEAN_LDL, _LDL_SD = 135, 30
_FRAILTY_SD = 0.25


def claims_cohort(members: int, seed: int = 0) -> pd.DataFrame:
    """A row for each start of a statin; some members start twice.

    `true_saving` is what high intensity saves in expected cost, so the best rule gives it where that is positive.
    It helps members with heart disease, diabetes or high LDL, and harms the old and those with kidney disease.
    Sicker members are both costlier and likelier to get it, so a raw comparison misleads.
    """
    rng = np.random.default_rng(seed)
    people = _people(members, seed, rng)
    starts = pd.concat([people, people[rng.random(members) < 0.15]], ignore_index=True)
    frailty = starts.pop("frailty")
    size = len(starts)
    older = (starts["age"].to_numpy() - _MEAN_AGE) / _AGE_SD
    diabetes, heart, kidney = starts[["diabetes", "heart_disease", "kidney_disease"]].to_numpy(float).T
    illness = 0.15 * older + 0.3 * diabetes + 0.5 * heart + 0.4 * kidney
    ldl = np.where(rng.random(size) < 0.12, np.nan, rng.normal(_MEAN_LDL, _LDL_SD, size).round())
    raised_ldl = np.nan_to_num((ldl - _MEAN_LDL) / _LDL_SD)
    prior_cost = np.exp(7.8 + illness + rng.normal(0, 0.8, size)) * (rng.random(size) > 0.1)

    eagerness = 0.5 * (starts["region"] == "northeast") - 0.4 * (starts["plan"] == "Medicaid")
    log_odds_of_high = -0.8 + 1.3 * heart + 0.6 * diabetes + 0.4 * raised_ldl + 0.1 * older + eagerness
    gets_high = rng.random(size) < expit(log_odds_of_high)
    cost_on_moderate = np.exp(8.3 + illness + 0.15 * np.log1p(prior_cost / 3000))
    cost_ratio = np.exp(0.14 + 0.14 * older - 0.4 * heart - 0.22 * diabetes + 0.35 * kidney - 0.12 * raised_ldl)
    # Three factors with a mean of 1: some have no claims, costs are skewed, and a member's starts are alike.
    has_claims = (rng.random(size) > 0.12) / 0.88
    luck = has_claims * rng.gamma(2.0, 0.5, size) * np.exp(frailty - _FRAILTY_SD**2 / 2)
    return starts.assign(
        index_year=rng.choice([2021, 2022, 2023, 2024], size),
        ldl=ldl,
        prior_cost=prior_cost.round(2),
        drug=np.where(gets_high, "high_intensity", "moderate_intensity"),
        cost_12m=(cost_on_moderate * np.where(gets_high, cost_ratio, 1) * luck).round(2),
        true_saving=cost_on_moderate * (1 - cost_ratio),
    )


def _people(members: int, seed: int, rng: np.random.Generator) -> pd.DataFrame:
    age = np.clip(rng.normal(_MEAN_AGE, _AGE_SD, members), 30, 92).round()
    region = rng.choice(list(_REGION_SHARES), members, p=list(_REGION_SHARES.values()))
    chose_medicare = (age >= 65) & (rng.random(members) < 0.8)
    return pd.DataFrame(
        {
            "member_id": [f"M{seed}{number:08d}" for number in range(members)],
            "region": region,
            "plan": np.where(chose_medicare, "Medicare Advantage", rng.choice(_PLANS, members)),
            "sex": rng.choice(["F", "M"], members, p=[0.48, 0.52]),
            "age": age.astype(int),
            "diabetes": rng.random(members) < expit(-1.0 + 0.02 * (age - _MEAN_AGE)),
            "heart_disease": rng.random(members) < expit(-1.1 + 0.04 * (age - _MEAN_AGE)),
            "kidney_disease": rng.random(members) < expit(-1.9 + 0.06 * (age - _MEAN_AGE)),
            "frailty": rng.normal(0, _FRAILTY_SD, members),
        }
    )


def claim_tables(members: int, seed: int = 0) -> dict[str, pd.DataFrame]:
    """The cohort's first starts as a warehouse would hold them: `enrolment`, `claims` and `labs`."""
    return as_claims(claims_cohort(members, seed).head(members), seed)


def as_claims(people: pd.DataFrame, seed: int) -> dict[str, pd.DataFrame]:
    members = len(people)
    rng = np.random.default_rng([seed, 1])
    start = pd.to_datetime(people["index_year"].astype(str)) + pd.to_timedelta(rng.integers(0, 365, members), "D")

    def day(earliest: int, before: int) -> pd.Series:
        """A date for each member, this many days from their start."""
        return (start + pd.to_timedelta(rng.integers(earliest, before, members), "D")).dt.date

    member_ids = people[["member_id"]]
    claims = []
    for disease, code in _DIAGNOSIS_CODES.items():
        claims.append(member_ids.assign(day=day(-365, 0), kind="visit", code=code, paid=0.0)[people[disease]])
    for fill_day in (0, 30):
        claims.append(member_ids.assign(day=day(fill_day, fill_day + 1), kind="fill", code=people["drug"], paid=0.0))
    claims.append(member_ids.assign(day=day(-365, 0), kind="visit", code=_CHECKUP_CODE, paid=people["prior_cost"]))
    for share in (0.4, 0.6):
        paid = share * people["cost_12m"]
        claims.append(member_ids.assign(day=day(1, 365), kind="visit", code=_CHECKUP_CODE, paid=paid))
    enrolment = people[["member_id", "sex", "plan", "region"]].assign(
        birth_year=people["index_year"] - people["age"], enrolled_from=day(-2000, -300), enrolled_to=day(200, 2000)
    )
    labs = people[["member_id", "ldl"]].assign(day=day(-90, 0), test="LDL").dropna()
    return {"enrolment": enrolment, "claims": pd.concat(claims, ignore_index=True), "labs": labs}
