"""Each check fails on the fault that it is for, and a failed one withholds the verdict everywhere."""

import re
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import earl_spark
from benchmarks.coded_cohorts import ROLES, CodedWorld
from earl_spark import InputError
from earl_spark.config.fields import CHECK_CODES
from earl_spark.study.scenarios import scenario
from tests.steps.test_competing import COSTS, FOLLOWED, costs
from tests.support import ONE_CANDIDATE, PARAMETRIC, PRESCRIBED, ROOT, SCENARIO, prescribed, whole

PLAIN = PRESCRIBED | {"covariates": ["age"], "categorical": []}


def statuses(result):
    return {check["code"]: check["status"] for check in result.summary["checks"]}


def plain(rows, steepness=0.5, hidden=0.0):
    """The treatment helps the old and harms the young. `injuries` follows what is hidden, and not the treatment."""
    cohort = prescribed(rows, 1)
    rng = np.random.default_rng(1)
    frailty = hidden * rng.normal(size=rows)
    cohort["a"] = 1 * (rng.random(rows) < expit(steepness * cohort["age"] + frailty))
    cohort["y"] = cohort["age"] * (1 - cohort["a"]) + frailty + rng.normal(size=rows)
    return cohort.assign(injuries=rng.random(rows) < expit(cohort["age"] + frailty - 1))


def with_events(cohort, events):
    return cohort.assign(y=cohort.index < events)


def repeated(cohort, times):
    return cohort.loc[cohort.index.repeat(times)].reset_index(drop=True)


def with_outlier(cohort):
    """A line that is followed to this age misses by far."""
    return cohort.assign(age=cohort["age"].mask(cohort.index == cohort["a"].idxmin(), 300))


def newly_launched(cohort):
    """The treatment has no effect, but the treated are followed for only half of the year."""
    event_day = np.random.default_rng(2).exponential(500, len(cohort))
    exit_day = np.where(cohort["a"] == 1, 180, 1000)
    return cohort.assign(days=np.minimum(event_day, exit_day), event=event_day <= exit_day)


def tossed(rows, stages):
    """Each decision halves the number who got what the rules would give."""
    rng = np.random.default_rng(3)
    return plain(rows).assign(**{stage["treatment"]: rng.integers(2, size=rows) for stage in stages})


STAGES = [{"treatment": f"a{number}", "covariates": ["age"] if number == 1 else []} for number in range(1, 6)]
TOSSES = {"outcome": "y", "better": "higher", "stages": STAGES, "propensity": {"constant": 0.5}}
TIMED = {name: value for name, value in PLAIN.items() if name != "outcome"} | {"time": "days", "event": "event"}
CODED = ROLES | {"rule_covariates": ["age"], "folds": 3}
FAULTS = {
    "long_table": (repeated(plain(1500), 1 + np.arange(1500) % 4), PLAIN),
    "overlap": (plain(3000, steepness=4), PLAIN),
    "balance": (plain(3000, steepness=1), PLAIN | {"propensity": {"constant": 0.5}}),
    "nuisance_fit": (with_outlier(plain(1000)), PLAIN | {"outcome_model": "linear", "propensity": {"constant": 0.5}}),
    "within_label": (prescribed(6000, 1500), PRESCRIBED | PARAMETRIC),
    "within_codes": (CodedWorld(codes=1500, confounders=1500, per_row=8, outcome="binary").rows(5000)[0], CODED),
    "negative_controls": (plain(4000, hidden=0.7), PLAIN | {"negative_controls": ["injuries"]}),
    "follow_up": (newly_launched(plain(1500)), TIMED | {"horizon": 365}),
    "events": (with_events(plain(3000), 7), PLAIN),
    "power": (plain(24, steepness=0), PLAIN | {"propensity": {"constant": 0.5}, "outcome_model": "none"}),
    "followers": (tossed(150, STAGES), TOSSES | {"outcome_model": "linear", "folds": 2, "rule": ONE_CANDIDATE}),
    "design": (plain(500), PLAIN | {"biased_design": "Stopping predicts the outcome."}),
    "competing": (costs([0.1, 0.6], rows=1500), COSTS | FOLLOWED),
}


@pytest.mark.thorough
@pytest.mark.parametrize("code", [code for code in CHECK_CODES if code != "in_sample"])
def test_a_fault_fails_its_check_and_withholds_the_verdict(code):
    cohort, settings = FAULTS[code]
    result = earl_spark.fit(cohort, **settings)
    (check,) = [check for check in result.summary["checks"] if check["code"] == code]
    group = whole(result)
    assert check["status"] == "fail"
    assert (group["verdict"], group["tailoring_helps"], code in group["withheld_by"]) == ("withheld", False, True)
    assert np.isfinite(group["ate"]["estimate"])
    assert check["message"] in result.summary["warnings"]
    printed = repr(result)
    assert printed.index("withheld") < printed.index(check["message"][:30]) < printed.index("care as observed")
    report = result._repr_html_()
    assert report.index("withheld") < report.index(check["message"][:16]) < report.index("<h2>")
    assert f"`{code}`" in (ROOT / "docs/checks.md").read_text()


@pytest.mark.thorough
def test_a_sound_study_passes_them_all():
    cohort = prescribed(4000, 100).assign(y=lambda df: df["y"] > 1, injuries=np.arange(4000) % 3)
    cohort["y"] = cohort["y"].astype(float).mask(cohort.index % 50 == 0)
    cohort["codes"] = np.random.default_rng(0).integers(250, size=(4000, 2)).tolist()
    settings = PRESCRIBED | {"covariates": ["age", "doc", "codes"]}
    result = earl_spark.fit(cohort, **settings, negative_controls=["injuries"], missing_outcome="reweight")
    not_run = ("followers", "design", "competing", "in_sample")
    assert statuses(result) == {code: "pass" for code in CHECK_CODES if code not in not_run}
    assert "withheld_by" not in whole(result)


@pytest.mark.parametrize(
    ("effect", "better", "verdict"),
    [
        (lambda df: df["age"], "lower", "tailor"),
        (lambda df: -1, "lower", "treat_all"),
        (lambda df: -1, "higher", "treat_none"),
        (lambda df: 0, "lower", "unclear"),
    ],
)
def test_the_verdict_follows_the_effect(effect, better, verdict):
    cohort = plain(1500)
    cohort["y"] = cohort["a"] * effect(cohort) + cohort["age"]
    # Noise with no mean difference between the arms, so that chance cannot decide.
    cohort["y"] += np.where(cohort.groupby("a").cumcount() % 2, 1, -1)
    assert whole(earl_spark.fit(cohort, **PLAIN | {"better": better}))["verdict"] == verdict


@pytest.mark.thorough
def test_patients_whose_outcome_lies_beyond_follow_up_are_counted_and_a_shorter_horizon_passes():
    cohort, settings = FAULTS["follow_up"]
    (warning,) = [each for each in earl_spark.fit(cohort, **settings).warnings if each.code == "rarely_followed"]
    counted = int(re.search(r"for (\d+) rows", warning.message)[1])
    assert counted == pytest.approx((cohort["days"] == 180).sum(), rel=0.05)
    lost_at_random = cohort.assign(event=cohort["event"] & (cohort.index % 10 > 0))
    assert statuses(earl_spark.fit(lost_at_random, **settings | {"horizon": 180}))["follow_up"] == "pass"


def test_a_trial_whose_controls_were_sampled_and_weighted_overlaps():
    cohort = plain(1000, steepness=0).assign(stands_for=lambda df: np.where(df["a"] == 1, 1, 9))
    assert statuses(earl_spark.fit(cohort, **PLAIN, sample_weight="stands_for"))["overlap"] == "pass"


def test_imbalance_fails_among_the_few_old_patients_who_have_a_choice():
    cohort = plain(15_000)
    is_old = cohort["age"] > 1.3
    cohort["a"] = 1 * is_old * (np.random.default_rng(2).random(len(cohort)) < expit(1.2 * (cohort["age"] - 1.75)))
    settings = PLAIN | PARAMETRIC | {"propensity": {"constant": 0.5}}
    for result in (
        earl_spark.fit(cohort[is_old], **settings),
        earl_spark.fit(cohort, **settings, never_treat="age <= 1.3"),
    ):
        assert statuses(result)["balance"] == "fail"


@pytest.mark.thorough
def test_a_waived_check_only_warns_and_says_so():
    cohort, settings = FAULTS["negative_controls"]
    result = earl_spark.fit(cohort, **settings, waive=["negative_controls"])
    assert statuses(result)["negative_controls"] == "warn"
    assert (whole(result)["verdict"], whole(result)["tailoring_helps"]) == ("tailor", True)
    report = result._repr_html_()
    assert report.index("was waived") < report.index("<h2>")
    with pytest.raises(InputError, match="waive has no check 'balanse'"):
        earl_spark.fit(cohort, **settings, waive=["balanse"])


@pytest.mark.thorough
def test_a_negative_control_is_estimated_as_an_outcome_would_be_and_moves_no_estimate():
    cohort = plain(1500, hidden=0.5)
    with_control = earl_spark.fit(cohort, **PLAIN, negative_controls=["injuries"])
    as_outcome = earl_spark.fit(cohort, **PLAIN | {"outcome": "injuries", "better": "higher"})
    assert with_control.summary["negative_controls"] == [
        {"outcome": "injuries", "ate": pytest.approx(whole(as_outcome)["ate"])}
    ]
    assert whole(with_control)["ate"] == whole(earl_spark.fit(cohort, **PLAIN))["ate"]


@pytest.mark.parametrize(
    ("injuries", "settings", "message"),
    [
        (lambda df: df["age"].mask(df.index < 4), {}, "negative control 'injuries' is missing in 4 rows"),
        (1, {}, "the same in every row"),
        ("none", {}, "must hold numbers"),
        (lambda df: df["age"], {"covariates": ["age", "injuries"]}, "is a negative control, so it cannot be in cov"),
    ],
)
def test_a_bad_negative_control_is_refused(injuries, settings, message):
    with pytest.raises(InputError, match=message):
        earl_spark.fit(plain(200).assign(injuries=injuries), **PLAIN | settings, negative_controls=["injuries"])


@pytest.mark.thorough
def test_repeated_decisions_are_no_long_table_and_even_copies_only_warn():
    cohort = plain(1500)
    assert statuses(earl_spark.fit(cohort.assign(id=cohort["id"] // 4), **PLAIN))["long_table"] == "pass"
    assert statuses(earl_spark.fit(repeated(cohort, 2), **PLAIN))["long_table"] == "warn"
    assert statuses(earl_spark.fit(repeated(with_events(cohort, 7), 4), **PLAIN))["long_table"] == "fail"


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("others", "settings"),
    [
        ({"a": 0}, {"never_treat": "counts = 0"}),
        ({}, {"sample_weight": "counts"}),
        ({"y": np.nan}, {"missing_outcome": "reweight"}),
    ],
)
def test_rows_that_say_nothing_of_the_effect_add_no_events(others, settings):
    cohort = plain(2000).assign(y=lambda df: 1.0 * (df["y"] > 0), counts=0)
    few_zeros = cohort[:1000].assign(y=lambda df: 1.0 * (df.index >= 7), counts=1)
    cohort = pd.concat([few_zeros, cohort[1000:].assign(**others)])
    assert statuses(earl_spark.fit(cohort, **PLAIN, **settings))["events"] == "fail"


def test_a_subpopulations_power_is_judged_by_its_own_spread():
    cohort = plain(6000).assign(is_sick=lambda df: df.index < 200)
    cohort["y"] = np.where(cohort["is_sick"], 30, 1) * (cohort["y"] - 2 * cohort["a"])
    groups = earl_spark.fit(cohort, **PLAIN | PARAMETRIC, by="is_sick", waive=["nuisance_fit"]).summary["groups"]
    assert 2.8 * groups[2]["ate"]["se"] > cohort["y"].std()
    assert groups[2]["verdict"] == "treat_all"


@pytest.mark.thorough
def test_only_the_subpopulation_with_too_few_events_is_withheld():
    cohort = plain(3000).assign(site=lambda df: df.index % 2)
    cohort["y"] = np.where(cohort["site"] == 0, cohort["y"] > 0, cohort.index < 8)
    result = earl_spark.fit(cohort, **PLAIN, by="site")
    assert [group["verdict"] == "withheld" for group in result.summary["groups"]] == [False, False, True]
    assert "thin_subpopulations" in [warning.code for warning in result.warnings]


def test_compare_judges_a_capped_rule_as_fit_does():
    cohort = plain(2000).assign(y=lambda df: df["y"] - 3 * df["a"])
    settings = PLAIN | {"rule": ONE_CANDIDATE | {"max_share": 0.2}}
    result = earl_spark.compare(cohort, **settings, compare=[{"loss": "hinge"}])
    ours, rival = result.summary["comparison"]["methods"]
    assert ours["gain"]["at_random"] == pytest.approx(whole(result)["gain"]["at_random"])
    assert ours["verdict"] == rival["verdict"] == whole(result)["verdict"] == "tailor"


def test_compare_and_evaluate_withhold_too():
    cohort, settings = FAULTS["balance"]
    methods = earl_spark.compare(cohort, **settings, compare=[{"method": "q_learning"}]).summary["comparison"][
        "methods"
    ]
    assert [(method["verdict"], method["tailoring_helps"]) for method in methods] == 2 * [("withheld", False)]
    without_rule = {name: value for name, value in settings.items() if name != "rule"}
    assert whole(earl_spark.evaluate(cohort, guideline="age > 0", **without_rule))["withheld_by"] == ["balance"]


@pytest.mark.thorough
@pytest.mark.xdist_group("mlflow")
def test_a_failed_check_is_tagged_and_stops_a_promotion_until_it_is_waived():
    uri = f"sqlite:///{Path('mlflow.db').absolute()}"
    cohort = scenario(2, 1500, 0).assign(injuries=lambda df: df["a"] + df["id"] % 5)
    settings = SCENARIO | PARAMETRIC | {"rule": ONE_CANDIDATE, "negative_controls": ["injuries"]}
    settings["mlflow"] = {"tracking_uri": uri, "registered_model": "rule"}

    refused = earl_spark.retrain(cohort, **settings)
    assert [name for name, passed in refused["retrain"]["gates"].items() if not passed] == ["checks"]
    assert not refused["retrain"]["promoted"]
    tags = mlflow.MlflowClient(uri).get_run(refused["mlflow_run_id"]).data.tags
    assert (tags["verdict_code"], tags["failed_checks"]) == ("withheld", "negative_controls")

    waived = earl_spark.retrain(cohort, **settings, waive=["negative_controls"])
    assert waived["retrain"]["promoted"]
    assert mlflow.MlflowClient(uri).get_run(waived["mlflow_run_id"]).data.tags["check.negative_controls"] == "waived"
