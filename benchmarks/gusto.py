"""GUSTO-I with tPA for a quarter of the patients: the default rule beside a logistic risk score's top quarter."""

import argparse

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import earl_spark
from benchmarks.covariates import gusto_trial
from benchmarks.harness import print_header, print_row, replicate

SHARE = 0.25
ROLES = {"id": "id", "treatment": "tx", "treated": "tPA", "outcome": "day30", "better": "lower"}


def one_run(seed):
    """Gains over streptokinase for all, in deaths per 1,000. Both are held out, and from the same augmented weights."""
    trial = gusto_trial().query("tx != 'SK+tPA'").reset_index(drop=True)
    x = trial.drop(columns=["tx", "day30"])
    result = earl_spark.fit(
        trial.assign(id=trial.index), **ROLES, covariates=list(x), seed=seed, rule={"max_share": SHARE}
    )
    weights = result.weights.sort_values("id")
    benefit = (weights["w_control"] - weights["w_treated"]).to_numpy()

    terms = pd.get_dummies(x, drop_first=True).astype(float)
    model, folds = (
        make_pipeline(StandardScaler(), LogisticRegression()),
        StratifiedKFold(shuffle=True, random_state=seed),
    )
    risk = cross_val_predict(model, terms.fillna(terms.mean()), trial["day30"], cv=folds, method="predict_proba")[:, 1]
    group = result.summary["groups"][0]
    ours = group["gain"]["treat_none"]
    gains = (
        ours["estimate"],
        ours["se"],
        np.mean(benefit * (risk > np.quantile(risk, 1 - SHARE))),
        SHARE * benefit.mean(),
    )
    return group["form"], 1000 * np.array(gains)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    forms, gains = zip(*replicate(one_run, [(seed,) for seed in range(parser.parse_args().seeds)]), strict=True)
    print_header("Seed", "Form", "The rule", "Its SE", "Top quarter of risk", "A lottery")
    for seed, (form, of_seed) in enumerate(zip(forms, gains, strict=True)):
        print_row(seed, form, *(f"{gain:.2f}" for gain in of_seed))
    print_row("Mean", "", *(f"{gain:.2f}" for gain in np.mean(gains, axis=0)))


if __name__ == "__main__":
    main()
