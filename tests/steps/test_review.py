"""The review's figures, against the same ones worked out from the rows with pandas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.core.inference.fifths import fifth_cuts, fifth_of
from earl_spark.study.survival import survival_cohort
from tests.golden.records import differences
from tests.report.runs import BLEEDS, SURVIVAL, bleeds, run
from tests.several import THREE_QUICKLY, TWO_STAGES_QUICKLY, errors_from, three_arms, two_stages
from tests.support import to_spark, whole

ARMS = ["warfarin", "apixaban"]
KNOWN = BLEEDS | {"propensity": {"column": "chance"}}
AWKWARD = KNOWN | {
    "covariates": ["age", "egfr", "ulcer", "coded", "visits", "race", "site", "doctor", "codes"],
    "rule_covariates": ["age", "egfr", "ulcer", "coded", "race", "codes"],
    "sample_weight": "weight",
    "categorical": ["site"],
}


@cache
def awkward():
    """Its 70 sites make the design sparse. A column is coded 1 and 2, and the doctors are too many to list."""
    frame, rng = bleeds(5000), np.random.default_rng(1)
    rows = len(frame)
    return frame.assign(
        coded=np.where(rng.random(rows) < 0.1, np.nan, rng.integers(1, 3, rows)),
        visits=np.where(rng.random(rows) < 0.02, np.nan, rng.poisson(0.05, rows)),
        site=np.where(
            rng.random(rows) < 0.5, rng.choice(["big", "mid"], rows), rng.integers(70, size=rows).astype(str)
        ),
        doctor=[f"d{number}" for number in rng.integers(100, size=rows)],
        codes=[[code for code in "ABC" if rng.random() < 0.05] for _ in range(rows)],
        weight=rng.uniform(0.5, 2, rows),
    )


@cache
def awkward_result():
    return earl_spark.fit(awkward(), **AWKWARD, report_by=["sex", "race", "age"])


def values_of(frame, row):
    """A number, or whether each patient has the row's label."""
    column, label = frame[row["covariate"]], row["label"]
    if label is None:
        return column
    if row["covariate"] == "codes":
        return column.map(lambda codes: float(label in codes))
    texts = column.map(lambda value: "(missing)" if pd.isna(value) else f"{value:g}" if type(value) is float else value)
    return 1.0 * (~texts.isin(["big", "mid"]) if label == "(other)" else texts.astype(str).str.lower() == label.lower())


def assert_moments(moments, values, weights, row):
    seen = values.notna()
    mean = np.average(values[seen], weights=weights[seen])
    assert moments["mean"] == pytest.approx(mean, abs=1e-9), row
    assert moments["n"] == np.count_nonzero(values[seen]), row
    if row["label"] is None:
        variance = np.average((values[seen] - mean) ** 2, weights=weights[seen]) * seen.sum() / (seen.sum() - 1)
        assert moments["sd"] == pytest.approx(np.sqrt(variance)), row


@pytest.mark.thorough
def test_the_characteristics_by_arm_received_weighted_and_recommended():
    frame, result = awkward(), awkward_result()
    inverse = 1 / np.where(frame["drug"] == "apixaban", frame["chance"], 1 - frame["chance"])
    recommended = result.rule.recommend(frame)["recommended"]
    review = result.summary["review"]
    assert review["not_listed"] == ["doctor"]
    assert [row["label"] for row in review["characteristics"] if row["covariate"] == "site"] == [
        "big",
        "mid",
        "(other)",
    ]
    assert len(review["characteristics"]) == 20
    for row in review["characteristics"]:
        values = values_of(frame, row)
        assert ("recommended" in row) == (row["covariate"] in AWKWARD["rule_covariates"])
        for index, arm in enumerate(ARMS):
            got, would_get = frame["drug"] == arm, recommended == arm
            assert_moments(row["received"][index], values[got], frame["weight"][got], row)
            assert_moments(row["weighted"][index], values[got], (frame["weight"] * inverse)[got], row)
            if "recommended" in row:
                assert_moments(row["recommended"][index], values[would_get], frame["weight"][would_get], row)


def test_the_weighted_columns_leave_out_those_with_no_choice():
    frame = bleeds(3000)
    frame.loc[frame["age"] > 85, "drug"] = "warfarin"
    review = earl_spark.fit(frame, **BLEEDS | {"propensity": "auto"}, never_treat="age > 85").summary["review"]
    age = review["characteristics"][0]
    assert review["n_compared"] == (frame["age"] <= 85).sum()
    assert abs(age["difference_after"]) < 0.05
    assert age["weighted"][0]["mean"] == pytest.approx(frame["age"][frame["age"] <= 85].mean(), abs=0.5)


@pytest.mark.thorough
def test_a_value_that_few_have_is_no_label():
    frame = bleeds(1500).assign(award=lambda frame: 48213.55 * (frame.index < 3))
    result = earl_spark.fit(
        frame, **BLEEDS | {"covariates": ["age", "award"], "rule_covariates": ["age"]}, report_by="award"
    )
    assert result.summary["review"]["not_listed"] == ["award"]
    assert "48,213" not in result.to_html() + repr(result)


@pytest.mark.thorough
def test_the_curves_are_the_weighted_product_limit():
    frame = survival_cohort(1500, 0).assign(days=lambda frame: np.ceil(frame["days"]))
    result = earl_spark.fit(frame, **SURVIVAL)
    chance = result.weights["propensity"]
    for outcome in result.summary["review"]["outcomes"]:
        rows = frame.assign(weight=1 / (chance if outcome["arm"] else 1 - chance))[frame["a"] == outcome["arm"]]
        by_day = {
            day: 1 - ended["weight"].sum() / rows["weight"][rows["days"] >= day].sum()
            for day, ended in rows[rows["event"] == 1].groupby("days")
        }
        assert outcome["events"] == ((rows["event"] == 1) & (rows["days"] <= 365)).sum()
        assert outcome["mean"] == pytest.approx(rows["days"].clip(upper=365).mean())
        assert outcome["survival"][-1]["time"] == 365
        for point in outcome["survival"]:
            expected = np.prod([stays for day, stays in by_day.items() if day <= point["time"]])
            assert point["event_free"] == pytest.approx(expected, abs=1e-12)


@pytest.mark.thorough
def test_report_by_changes_no_estimate_and_no_fingerprint():
    plain, reported = earl_spark.fit(awkward(), **AWKWARD), awkward_result()
    assert (plain.summary["groups"], plain.summary["data"]) == (reported.summary["groups"], reported.summary["data"])
    assert "sex" not in reported.rule.columns


def test_each_groups_shares_gain_and_effect():
    frame = bleeds(4000)
    result = earl_spark.evaluate(frame, guideline="age > 70", **KNOWN | {"rule": None}, report_by=["race", "ulcer"])
    scores, treats = result.weights, frame["age"] > 70
    gain = frame["bleed"] - scores["w_treated"].where(treats, scores["w_control"])
    groups = result.summary["review"]["report_by"]
    assert [group["label"] for group in groups] == ["Asian", "Black", "White", "(missing)", "false", "true"]
    for group in groups:
        members = values_of(frame, {"covariate": group["column"], "label": group["label"]}) == 1
        assert group["n"] == members.sum()
        assert group["received"][1]["mean"] == pytest.approx((frame["drug"][members] == "apixaban").mean())
        assert group["recommended"][1]["n"] == treats[members].sum()
        assert group["gain"]["estimate"] == pytest.approx(gain[members].mean())
        # The variance that the predicted risks imply is a floor.
        assert 0.999 < group["gain"]["se"] / gain[members].sem() < 1.2
    with_ulcer = (scores["w_treated"] - scores["w_control"])[frame["ulcer"]]
    assert groups[-1]["effect"]["estimate"] == pytest.approx(with_ulcer.mean())


@pytest.mark.thorough
def test_a_number_is_reported_by_quartile():
    groups = [group for group in awkward_result().summary["review"]["report_by"] if group["column"] == "age"]
    limits = awkward()["age"].quantile([0.25, 0.5, 0.75], interpolation="lower").tolist()
    assert groups[0]["label"] == f"up to {limits[0]}" and groups[-1]["label"] == f"over {limits[2]}"
    assert [group["n"] for group in groups] == pd.cut(awkward()["age"], [0, *limits, 200]).value_counts(
        sort=False
    ).tolist()


@pytest.mark.parametrize(
    ("column", "code"),
    [("bleed", "double_role"), ("codes", "wrong_type"), ("seen", "wrong_type"), ("rase", "missing_column")],
)
def test_a_column_that_cannot_be_reported_by_is_refused(column, code):
    with pytest.raises(earl_spark.InputError, match=column) as refusal:
        earl_spark.fit(awkward().assign(seen=pd.Timestamp("2024-01-01")), **KNOWN, report_by=[column])
    assert refusal.value.details[0].code == code


def test_the_groups_of_a_sequence_add_up_to_its_gain():
    result = earl_spark.fit(two_stages(3000), **TWO_STAGES_QUICKLY, report_by="site")
    groups = result.summary["review"]["report_by"]
    in_all = np.average([group["gain"]["estimate"] for group in groups], weights=[group["n"] for group in groups])
    assert in_all == pytest.approx(whole(result)["gain"]["observed"]["estimate"])


def test_treating_alike_is_set_against_todays_care():
    result, frame = run("treats_nobody"), bleeds(6000, effect=0.15)
    saved = frame["bleed"] - result.weights["w_control"]
    alike = whole(result)["treating_alike"]
    assert (whole(result)["verdict"], whole(result)["gives_only"]) == ("treat_none", "warfarin")
    assert alike["n_changed"] == (frame["drug"] == "apixaban").sum()
    assert alike["gain"]["estimate"] == pytest.approx(saved.mean())
    assert alike["gain"]["se"] == pytest.approx(saved.sem(), rel=0.05)


@pytest.mark.thorough
def test_each_fifths_benefit_is_that_of_its_patients():
    frame = survival_cohort(4000, 0)
    ranking = whole(run("censored"))["ranking"]
    fifth = pd.qcut(run("censored").rule.recommend(frame)["score"], 5, labels=False)
    truth = (frame["mean_1"] - frame["mean_0"]).groupby(fifth).mean()
    assert [each["share"] for each in ranking["fifths"]] == pytest.approx(np.full(5, 0.2), abs=0.01)
    assert max(errors_from(each["benefit"], true) for each, true in zip(ranking["fifths"], truth, strict=True)) < 2.5
    estimates = [each["benefit"]["estimate"] for each in ranking["fifths"]]
    weights = np.sqrt([each["share"] for each in ranking["fifths"]])
    assert ranking["trend"]["estimate"] == pytest.approx(np.polyfit(range(5), estimates, 1, w=weights)[0])
    assert ranking["p_value"] < 1e-6


def test_of_several_arms_a_larger_lead_is_a_larger_benefit():
    frame = three_arms(6000)
    result = earl_spark.fit(frame, **THREE_QUICKLY)
    *_, second, best = np.sort(frame[THREE_QUICKLY["arms"]].to_numpy()).T
    truth = pd.Series(best - second).groupby(pd.qcut(best - second, 5, labels=False)).mean()
    fifths = whole(result)["ranking"]["fifths"]
    assert max(errors_from(each["benefit"], true) for each, true in zip(fifths, truth, strict=True)) < 3


def test_tied_scores_stay_together():
    scores = np.repeat([-1.0, 0.5, 2.0], [50, 10, 40]) + np.tile([0, 1e-14], 50)
    assert fifth_of(scores, fifth_cuts(scores)).tolist() == np.repeat([1, 2, 4], [50, 10, 40]).tolist()
    assert set(fifth_of(np.ones(9), fifth_cuts(np.ones(9)))) == {2}
    assert "ranking" not in whole(earl_spark.fit(bleeds(1500).assign(one=1), **BLEEDS, rule_covariates=["one"]))


@pytest.mark.everyday
def test_spark_gives_the_same_review(spark):
    frame = awkward().assign(practice=np.arange(5000) // 20)
    settings = AWKWARD | {"report_by": ["sex", "race", "age"], "cluster": "practice"}
    here, there = earl_spark.fit(frame, **settings), earl_spark.fit(to_spark(spark, frame), **settings)
    assert list(differences(there.summary["review"], here.summary["review"])) == []
    assert list(differences(whole(there)["ranking"], whole(here)["ranking"])) == []
