"""Made-up patients with type 2 diabetes, for examples of several arms and of several decisions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

DRUGS = ("metformin", "sglt2", "glp1")


def diabetes_cohort(patients: int, seed: int = 0) -> pd.DataFrame:
    """Each starts one of three drugs. Those whose A1c is still above 7 after six months may be given insulin too.

    An SGLT2 inhibitor works best with good kidneys, and a GLP-1 agonist with a high BMI. Insulin helps where the A1c
    at six months is above 8. Sicker patients are likelier to get the newer drugs, and insulin.
    """
    rng = np.random.default_rng(seed)
    age = np.clip(rng.normal(60, 11, patients), 25, 90).round()
    a1c = (7.2 + rng.gamma(3, 0.5, patients)).round(1)
    bmi = rng.normal(32, 5, patients).round(1)
    egfr = np.clip(rng.normal(85 - 0.6 * (age - 60), 18), 15, 130).round()
    tendencies = [np.zeros(patients), 0.4 * (a1c - 8.7) + 0.01 * (egfr - 85) - 0.3, 0.08 * (bmi - 32) - 0.4]
    first = (rng.random(patients) > softmax(tendencies, axis=0).cumsum(axis=0)[:-1]).sum(axis=0)
    drop = np.choose(first, [np.ones(patients), 1 + 0.02 * (egfr - 85), 1 + 0.07 * (bmi - 32)])
    a1c_6m = (a1c - drop + rng.normal(0, 0.6, patients)).round(1)
    is_above_goal = a1c_6m > 7
    gets_insulin = is_above_goal & (rng.random(patients) < expit(0.7 * (a1c_6m - 8.2)))
    a1c_12m = a1c_6m - gets_insulin * 0.6 * (a1c_6m - 8) + 0.01 * (age - 60) + rng.normal(0, 0.6, patients)
    return pd.DataFrame(
        {
            "member_id": np.arange(patients),
            "age": age,
            "a1c": a1c,
            "bmi": bmi,
            "egfr": egfr,
            "first_line": np.array(DRUGS)[first],
            "a1c_6m": a1c_6m,
            "add_on": pd.Series(np.where(gets_insulin, "insulin", "nothing")).where(is_above_goal),
            "a1c_12m": a1c_12m.round(1),
        }
    )
