"""Table 1 against the tableone package, and the curves of incidence against lifelines."""

import numpy as np
import pytest
from causaldata import nhefs_complete
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from tableone import TableOne

import earl_spark
from earl_spark.study.survival import survival_cohort
from tests.report.runs import SURVIVAL
from tests.steps.test_competing import TIMED, trial

NUMBERS, LABELS = ["age", "smokeintensity", "wt71", "cholesterol"], ["sex", "race", "education", "exercise"]
DECIMALS = 6


def test_table_one_is_that_of_tableone():
    frame = nhefs_complete.load_pandas().data[["qsmk", "wt82_71", *NUMBERS, *LABELS]].astype(float)
    frame = frame.astype(dict.fromkeys(["qsmk", *LABELS], int))
    assert frame["cholesterol"].isna().any()
    settings = {"treatment": "qsmk", "outcome": "wt82_71", "better": "lower", "covariates": [*NUMBERS, *LABELS]}
    ours = earl_spark.fit(frame, **settings, categorical=["education", "exercise"]).tables["table_one"]
    theirs = TableOne(
        frame, [*NUMBERS, *LABELS], categorical=LABELS, groupby="qsmk", smd=True, decimals=DECIMALS
    ).tableone
    theirs = theirs.droplevel(0, axis="columns")

    rows = ours[ours["label"] != "(missing)"].to_dict("records")
    assert len(rows) == 2 * (len(theirs) - 1)
    for row in rows:
        is_number = row["covariate"] in NUMBERS
        key = (f"{row['covariate']}, mean (SD)", "") if is_number else (f"{row['covariate']}, n (%)", row["label"])
        first, second = map(float, theirs.loc[key, str(row["arm"])].rstrip(")").split(" ("))
        expected = (row["mean"], row["sd"]) if is_number else (row["n"], 100 * row["mean"])
        assert (first, second) == pytest.approx(expected, rel=1e-6, abs=10**-DECIMALS), key
        # Of more than two labels, tableone has one difference for them all.
        if (difference := theirs.loc[key, "SMD (0,1)"]) and row["covariate"] not in ("education", "exercise"):
            assert abs(row["difference"]) == pytest.approx(abs(float(difference)), abs=5e-4), key


@pytest.mark.filterwarnings("ignore:It looks like your weights")
@pytest.mark.parametrize(("in_whole_days", "tolerance"), [(True, 1e-10), (False, 2e-5)])
def test_the_curves_are_those_of_lifelines_with_the_same_weights(in_whole_days, tolerance):
    frame = survival_cohort(5000, 1).assign(weight=np.random.default_rng(0).uniform(0.5, 2, 5000))
    if in_whole_days:
        frame["days"] = np.ceil(frame["days"])
    result = earl_spark.fit(frame, **SURVIVAL, sample_weight="weight")
    chance = result.weights["propensity"]
    frame["weight"] /= chance.where(frame["a"] == 1, 1 - chance)
    for arm, curve in result.tables["survival"].groupby("arm"):
        rows = frame[frame["a"] == arm]
        theirs = KaplanMeierFitter().fit(rows["days"], rows["event"], weights=rows["weight"])
        assert len(curve) > 25
        assert curve["event_free"].to_numpy() == pytest.approx(theirs.predict(curve["time"]).to_numpy(), abs=tolerance)


@pytest.mark.filterwarnings("ignore:It looks like your weights")
def test_cumulative_incidence_is_that_of_lifelines_with_the_same_weights():
    frame = trial([0.6, 0.3], [0.7, 0.5])
    # lifelines moves tied times at random, so each row gets a point of the grid for itself.
    frame["days"] = frame["days"].rank() / 8
    result = earl_spark.fit(frame, **TIMED)
    chance = result.weights["propensity"]
    frame["weight"] = 1 / chance.where(frame["drug"] == 1, 1 - chance)
    for arm, curve in result.tables["survival"].groupby("arm"):
        rows = frame[frame["drug"] == arm]
        status = rows["status"].map({"left": 0, "stroke": 1, "died": 2})
        assert len(curve) > 10
        for kind, ours in ((1, 1 - curve["event_free"]), (2, curve["competing"])):
            theirs = AalenJohansenFitter(calculate_variance=False).fit(
                rows["days"], status, kind, weights=rows["weight"]
            )
            expected = theirs.cumulative_density_.iloc[:, 0].asof(curve["time"].to_numpy())
            assert ours.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-10)
