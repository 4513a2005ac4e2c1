"""Competing events end the chance of the event, and advice that would raise them is withheld."""

import numpy as np
import pandas as pd
import pytest

import earl_spark
from tests.support import ONE_CANDIDATE, PARAMETRIC, to_spark, whole

HORIZON = 365
SETTINGS = {"treatment": "drug", "covariates": ["age"], "rule": ONE_CANDIDATE} | PARAMETRIC
TIMED = SETTINGS | {"time": "days", "event": "status", "event_label": "stroke", "competing_labels": ["died"]}
TIMED |= {"horizon": HORIZON, "better": "higher", "measure": "event_free"}


def trial(of_stroke, of_death, rows=4000, seed=0):
    """The hazards are by arm, in events a year. The old are lost sooner, and have more of both."""
    rng = np.random.default_rng(seed)
    arm, is_old = rng.integers(0, len(of_stroke), rows), rng.random(rows) < 0.5
    stroke, death = (rng.exponential(HORIZON / np.take(each, arm) / (1 + is_old)) for each in (of_stroke, of_death))
    lost = rng.exponential(np.where(is_old, 700, 2000))
    ends = np.stack([stroke, death, lost])
    status = np.array(["stroke", "died", "left"])[ends.argmin(axis=0)]
    columns = {"drug": arm, "age": 60 + 20 * is_old, "days": ends.min(axis=0), "status": status}
    return pd.DataFrame(columns | {"alive_for": np.minimum(death, lost), "died": death < lost})


def free_of_stroke(of_stroke, of_death, measure="event_free"):
    """One minus the cumulative incidence after a year, or its integral, in closed form."""
    both = (of_stroke + of_death) * np.array([1, 2])
    had_either = 1 - np.exp(-both) if measure == "event_free" else 1 - (1 - np.exp(-both)) / both
    return (1 - of_stroke / (of_stroke + of_death) * had_either.mean()) * (1 if measure == "event_free" else HORIZON)


def status_of(result, code="competing"):
    return next(check["status"] for check in result.summary["checks"] if check["code"] == code)


def assert_near(estimate, truth):
    assert abs(estimate["estimate"] - truth) < 3 * estimate["se"]


@pytest.mark.thorough
@pytest.mark.parametrize("measure", ["event_free", "restricted_mean"])
def test_the_outcome_is_one_minus_the_cumulative_incidence(measure):
    result = earl_spark.fit(trial([0.6, 0.3], [0.7, 0.7], seed=1), **TIMED | {"measure": measure})
    assert_near(whole(result)["value"]["treat_none"], free_of_stroke(0.6, 0.7, measure))
    assert_near(whole(result)["value"]["treat_all"], free_of_stroke(0.3, 0.7, measure))
    assert (whole(result)["verdict"], status_of(result)) == ("treat_all", "pass")
    assert "stroke" in str(result)


@pytest.mark.thorough
def test_deaths_that_follow_only_from_being_spared_a_stroke_are_not_held_against_a_drug():
    table = trial([1.0, 0.2], [0.3, 0.3], rows=10_000)
    died_first = ((table["status"] == "died") & (table["days"] <= HORIZON)).groupby(table["drug"]).mean()
    assert died_first[1] > died_first[0] + 0.05
    assert whole(earl_spark.fit(table, **TIMED))["verdict"] == "treat_all"


@pytest.mark.thorough
def test_a_drug_that_prevents_strokes_by_killing_is_withheld(request, engine):
    table = trial([0.6, 0.6], [0.1, 1.0], rows=2500)
    data = table if engine == "local" else to_spark(request.getfixturevalue("spark"), table)
    result = earl_spark.fit(data, **TIMED)
    assert_near(whole(result)["ate"], free_of_stroke(0.6, 1.0) - free_of_stroke(0.6, 0.1))
    assert whole(result)["withheld_by"] == ["competing"]
    died = ((table["status"] == "died") & (table["days"] <= HORIZON)).groupby(table["drug"]).sum()
    assert [arm["deaths"]["n"] for arm in result.summary["review"]["outcomes"]] == died.tolist()
    assert result.summary["data"]["n_competing"] == (table["status"] == "died").sum()


@pytest.mark.thorough
def test_a_column_of_deaths_makes_them_compete():
    table = trial([0.6, 0.6], [0.1, 1.0], rows=1500).assign(stroke=lambda table: table["status"] == "stroke")
    by_labels = earl_spark.fit(table, **TIMED)
    settings = TIMED | {"event": "stroke", "event_label": None, "competing_labels": None}
    by_column = earl_spark.fit(table, **settings, death="died", death_time="alive_for")
    assert whole(by_column)["ate"] == pytest.approx(whole(by_labels)["ate"])
    assert whole(by_column)["withheld_by"] == ["competing"]


@pytest.mark.thorough
@pytest.mark.parametrize(("of_stroke", "of_death", "status"), [(0.6, 1.2, "fail"), (0.15, 0.1, "pass")])
def test_among_three_arms_only_the_advised_one_matters(of_stroke, of_death, status):
    result = earl_spark.fit(trial([0.6, 0.6, of_stroke], [0.1, 0.5, of_death]), **TIMED, arms=[0, 1, 2])
    assert_near(whole(result)["arms"][2]["value"], free_of_stroke(of_stroke, of_death))
    assert status_of(result) == status


def costs(of_death, rows=3000):
    """A patient costs about 10 a day for a year, or until death."""
    table = trial([1, 1], of_death, rows)
    followed = table["alive_for"].clip(upper=HORIZON)
    is_whole = table["died"] | (followed == HORIZON)
    cost = followed * np.random.default_rng(1).gamma(20, 0.5, rows)
    return table.assign(followed=followed, cost=cost.where(is_whole), died=table["died"] & (followed < HORIZON))


COSTS = SETTINGS | {"outcome": "cost", "better": "lower"}
FOLLOWED = {"missing_outcome": "reweight", "followed": "followed"}


@pytest.mark.thorough
@pytest.mark.parametrize("told_by", [FOLLOWED, FOLLOWED | {"death": "died"}, {"death": "died", "filter": "cost >= 0"}])
def test_a_cost_that_falls_because_patients_die_is_no_gain(told_by):
    result = earl_spark.fit(costs([0.1, 0.6]), **COSTS | told_by)
    assert whole(result)["ate"]["high"] < 0
    assert whole(result)["withheld_by"] == ["competing"]


def test_a_time_followed_with_no_clear_window_is_refused():
    table = costs([0.1, 0.6]).assign(followed=lambda table: table["alive_for"])
    with pytest.raises(earl_spark.InputError, match="does not tell who died sooner"):
        earl_spark.fit(table, **COSTS | FOLLOWED)


@pytest.mark.thorough
def test_a_longer_year_makes_no_deaths_of_the_shorter():
    table = costs([0.2, 0.2])
    table["followed"] += (table["followed"] == HORIZON) & (table["drug"] == 0)
    result = earl_spark.fit(table, **COSTS | FOLLOWED)
    deaths = sum(arm["deaths"]["n"] for arm in result.summary["review"]["outcomes"])
    assert (deaths, status_of(result)) == (pytest.approx(table["died"].sum(), rel=0.04), "pass")


@pytest.mark.thorough
def test_every_command_withholds_it():
    table, settings = costs([0.1, 0.6]), COSTS | FOLLOWED
    assert whole(earl_spark.evaluate(table, guideline="age > 70", **settings | {"rule": None}))["withheld_by"] == [
        "competing"
    ]
    compared = earl_spark.compare(table, **settings, compare=[{"method": "q_learning"}])
    assert [method["withheld_by"] for method in compared.summary["comparison"]["methods"]] == [["competing"]] * 2
    assert whole(earl_spark.fit(table, **settings, waive=["competing"]))["verdict"] == "treat_all"


@pytest.mark.thorough
def test_a_cap_on_a_drug_that_saves_lives_is_not_held_against_the_rule():
    settings = TIMED | {"rule": ONE_CANDIDATE | {"max_share": 0.2}}
    assert status_of(earl_spark.fit(trial([0.8, 0.2], [0.5, 0.1]), **settings)) == "pass"


@pytest.mark.thorough
def test_a_few_deaths_are_not_counted_in_the_report():
    table = trial([0.6, 0.6], [0.1, 0.004], rows=1500)
    result = earl_spark.fit(table, **TIMED)
    assert 0 < result.summary["review"]["outcomes"][1]["deaths"]["n"] < 11
    assert "Competing events (died) within 365 days: not shown" in str(result)
    assert result.tables["outcomes"]["deaths"].isna().all()
    assert "competing" not in result.tables["survival"]


def two_decisions(of_death_after, is_censored, rows=5000):
    """On day 180 those who are left may get an add-on. The table says "no add-on" of all the others too."""
    rng = np.random.default_rng(2)
    first, second = rng.integers(0, 2, (2, rows))
    of_stroke = np.full(rows, 0.5)
    stroke = rng.exponential(HORIZON / of_stroke)
    death = rng.exponential(HORIZON / 0.4, rows)
    death = np.where(death < 180, death, 180 + rng.exponential(HORIZON / np.take(of_death_after, second)))
    ends = np.ceil([stroke, death, rng.uniform(30, 2000, rows) if is_censored else np.full(rows, 400)])
    days, status = ends.min(axis=0), np.array(["stroke", "died", "left"])[ends.argmin(axis=0)]
    columns = {"age": rng.normal(70, 8, rows), "first": first, "add_on": second * (days > 180)}
    return pd.DataFrame(columns | {"days": days, "status": status})


STAGED = {name: value for name, value in TIMED.items() if name not in ("treatment", "covariates")}
STAGED["stages"] = [{"treatment": "first", "covariates": ["age"]}, {"treatment": "add_on", "at": 180}]


@pytest.mark.thorough
@pytest.mark.parametrize("is_censored", [True, False])
def test_those_whose_follow_up_has_ended_face_no_later_decision(is_censored):
    table = two_decisions([0.4, 0.4], is_censored)
    result = earl_spark.fit(table, **STAGED)
    truth = 1 - 0.5 / 0.9 * (1 - np.exp(-0.9))
    for sequence in whole(result)["sequences"]:
        assert_near(sequence["value"], truth)
    assert result.summary["stages"][1]["n"] == pytest.approx((table["days"] > 180).sum(), abs=5)
    assert (whole(result)["verdict"], result.warnings) == ("unclear", [])


@pytest.mark.thorough
@pytest.mark.slow_on_spark
def test_an_add_on_that_kills_is_withheld(request, engine):
    table = two_decisions([0.1, 4.0], is_censored=True, rows=2500)
    data = table if engine == "local" else to_spark(request.getfixturevalue("spark"), table)
    assert whole(earl_spark.fit(data, **STAGED))["withheld_by"] == ["competing"]


def test_a_later_decision_needs_a_time_of_its_own():
    stages = [STAGED["stages"][0], {"treatment": "add_on"}]
    with pytest.raises(earl_spark.InputError, match="Stage 2 needs at"):
        earl_spark.fit(two_decisions([0.4, 0.4], True, rows=100), **STAGED | {"stages": stages})
