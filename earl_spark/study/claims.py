"""A made-up claims cohort: statin intensity and the next year's costs, with each member's true effect."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

REGIONS = ("midwest", "northeast", "south", "west", "territories")
PLANS = ("HMO", "PPO", "Medicare Advantage", "Medicaid")


def claims_cohort(members: int, seed: int = 0) -> pd.DataFrame:
    """A row for each start of a statin; some members start twice.

    `true_saving` is what high intensity saves in expected cost, so the best rule gives it where that is positive.
    It helps members with heart disease, diabetes or high LDL, and harms the old and those with kidney disease.
    Sicker members are both costlier and likelier to get it, so a raw comparison misleads.
    """
    rng = np.random.default_rng(seed)
    age = np.clip(rng.normal(63, 11, members), 30, 92).round()
    people = pd.DataFrame(
        {
            "member_id": [f"M{seed}{number:08d}" for number in range(members)],
            "region": rng.choice(REGIONS, members, p=[0.24, 0.2, 0.33, 0.225, 0.005]),
            "plan": np.where((age >= 65) & (rng.random(members) < 0.8), PLANS[2], rng.choice(PLANS, members)),
            "sex": rng.choice(["F", "M"], members, p=[0.48, 0.52]),
            "age": age.astype(int),
            "diabetes": rng.random(members) < expit(-1.0 + 0.02 * (age - 63)),
            "heart_disease": rng.random(members) < expit(-1.1 + 0.04 * (age - 63)),
            "kidney_disease": rng.random(members) < expit(-1.9 + 0.06 * (age - 63)),
            "frailty": rng.normal(0, 0.25, members),
        }
    )
    rows = pd.concat([people, people[rng.random(members) < 0.15]], ignore_index=True)
    size, older = len(rows), (rows["age"].to_numpy() - 63) / 11
    diabetes, heart, kidney = rows[["diabetes", "heart_disease", "kidney_disease"]].to_numpy(float).T
    illness = 0.15 * older + 0.3 * diabetes + 0.5 * heart + 0.4 * kidney
    ldl = np.where(rng.random(size) < 0.12, np.nan, rng.normal(135, 30, size).round())
    raised = np.nan_to_num((ldl - 135) / 30)
    prior_cost = np.exp(7.8 + illness + rng.normal(0, 0.8, size)) * (rng.random(size) > 0.1)

    eager = 0.5 * (rows["region"] == "northeast") - 0.4 * (rows["plan"] == "Medicaid")
    high = rng.random(size) < expit(-0.8 + 1.3 * heart + 0.6 * diabetes + 0.4 * raised + 0.1 * older + eager)
    usual = np.exp(8.3 + illness + 0.15 * np.log1p(prior_cost / 3000))
    ratio = np.exp(0.14 + 0.14 * older - 0.4 * heart - 0.22 * diabetes + 0.35 * kidney - 0.12 * raised)
    luck = (rng.random(size) > 0.12) / 0.88 * rng.gamma(2.0, 0.5, size) * np.exp(rows.pop("frailty") - 0.25**2 / 2)
    return rows.assign(
        index_year=rng.choice([2021, 2022, 2023, 2024], size),
        ldl=ldl,
        prior_cost=prior_cost.round(2),
        drug=np.where(high, "high_intensity", "moderate_intensity"),
        cost_12m=(usual * np.where(high, ratio, 1) * luck).round(2),
        true_saving=usual * (1 - ratio),
    )


def claim_tables(members: int, seed: int = 0) -> dict[str, pd.DataFrame]:
    """The cohort's first starts as a warehouse would hold them: `enrolment`, `claims` and `labs`."""
    people, rng = claims_cohort(members, seed).head(members), np.random.default_rng([seed, 1])

    def day(low: int, high: int) -> pd.Series:
        return (start + pd.to_timedelta(rng.integers(low, high, members), "D")).dt.date

    def lines(when: pd.Series, kind: str, code: object, paid: object) -> pd.DataFrame:
        return people[["member_id"]].assign(day=when, kind=kind, code=code, paid=paid)

    start = pd.to_datetime(people["index_year"].astype(str)) + pd.to_timedelta(rng.integers(0, 365, members), "D")
    codes = {"diabetes": "E11.9", "heart_disease": "I25.10", "kidney_disease": "N18.30"}
    claims = [lines(day(-365, 0), "visit", code, 0.0)[people[name]] for name, code in codes.items()]
    claims += [lines(day(low, low + 1), "fill", people["drug"], 0.0) for low in (0, 30)]
    claims += [lines(day(-365, 0), "visit", "Z00.00", people["prior_cost"])]
    claims += [lines(day(1, 365), "visit", "Z00.00", people["cost_12m"] / 2) for _ in range(2)]
    enrolment = people[["member_id", "sex", "plan", "region"]].assign(birth_year=people["index_year"] - people["age"])
    return {
        "enrolment": enrolment.assign(enrolled_from=day(-2000, -300), enrolled_to=day(200, 2000)),
        "claims": pd.concat(claims, ignore_index=True),
        "labs": people[["member_id", "ldl"]].assign(day=day(-90, 0)).dropna(),
    }
