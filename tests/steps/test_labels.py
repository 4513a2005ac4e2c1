"""Columns with many labels, such as the prescriber, against least squares within them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import earl_spark
from earl_spark import InputError
from earl_spark.data import choose_encoding
from tests.support import PRESCRIBED, as_pandas, prescribed, run_command, summary_of, to_spark, whole, write_conf


def within_prescribers(cohort):
    columns = cohort[["a", "age", "y"]]
    centered = columns - columns.groupby(cohort["doc"]).transform("mean")
    return np.linalg.lstsq(centered[["a", "age"]], centered["y"], rcond=None)[0][0]


def assert_as_within(result, cohort):
    effect = whole(result)["ate"]
    assert abs(whole(result)["crude_difference"]["estimate"] - within_prescribers(cohort)) > 8 * effect["se"]
    assert effect["estimate"] == pytest.approx(within_prescribers(cohort), abs=effect["se"])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("prescribers", "settings"),
    [
        (1500, {}),
        (150, {"id": "practice"}),
        (150, {"outcome_model": "none"}),
        (150, {"splitting": "paper"}),
        (150, {"propensity": "boosting", "outcome_model": "boosting"}),
        (600, {"task_memory_mb": 10}),
    ],
    ids=str,
)
def test_prescribers_are_adjusted_for(prescribers, settings):
    cohort = prescribed(6000, prescribers)
    result = earl_spark.fit(cohort, **PRESCRIBED | settings)
    assert_as_within(result, cohort)
    assert whole(result)["verdict"] == "treat_all"


@pytest.mark.thorough
def test_the_propensity_matches_each_prescribers_share_in_two_crossed_columns():
    cohort = prescribed(6000, 60).assign(site=lambda df: np.where(df["a"] + df["age"] > 1.8, 0, df.index % 15))
    settings = {"covariates": ["age", "doc", "site"], "categorical": ["doc", "site"], "clip": 0}
    residual = cohort["a"] - earl_spark.fit(cohort, **PRESCRIBED | settings).weights["propensity"]
    for column in ("doc", "site"):
        assert residual.groupby(cohort[column]).mean().abs().max() < 0.01


@pytest.mark.thorough
def test_rows_under_a_prescriber_with_one_treatment_are_counted_and_say_nothing_of_the_effect():
    cohort = prescribed(3000, 700)
    is_alone = cohort.groupby("doc")["a"].transform("nunique") == 1
    result = earl_spark.fit(cohort, **PRESCRIBED)
    (warning,) = [each for each in result.notes if each.code == "one_treatment_labels"]
    assert warning.column == "doc"
    assert warning.message.startswith(f"{is_alone.sum():,} rows")

    shifted = earl_spark.fit(cohort.assign(y=cohort["y"] + 50 * is_alone * cohort["a"]), **PRESCRIBED)
    assert whole(shifted)["ate"] == pytest.approx(whole(result)["ate"])
    assert whole(shifted)["value"]["observed"]["estimate"] == pytest.approx(
        cohort["y"].mean() + 50 * (is_alone * cohort["a"]).mean()
    )


@pytest.mark.thorough
def test_ipw_values_are_of_the_whole_cohort_too():
    cohort = prescribed(4000, 100)
    is_alone = cohort["doc"] < 30
    cohort = cohort.assign(a=cohort["a"].mask(is_alone, cohort["doc"] % 2), y=cohort["age"] + 3 * is_alone)
    ipw = whole(earl_spark.fit(cohort, **PRESCRIBED))["ipw"]
    for policy in ("treat_all", "treat_none", "rule"):
        assert ipw["value"][policy]["estimate"] == pytest.approx(cohort["y"].mean(), abs=0.05)


@pytest.mark.thorough
def test_patients_like_those_under_one_treatment_speak_for_them_where_the_outcome_model_is_wrong():
    """The older patients of two in five prescribers are all treated, and the effect grows with age."""
    rng = np.random.default_rng(0)
    doc = np.arange(20_000) % 200
    age = rng.normal(size=20_000) + 1.0 * (doc < 80)
    a = 1 * ((doc < 80) | (rng.random(20_000) < 0.5))
    cohort = pd.DataFrame({"id": np.arange(20_000), "doc": doc, "age": age, "a": a})
    cohort["y"] = age + a * age + rng.normal(size=20_000)
    no_interaction = {"learner": "linear", "terms": ["age"], "treatment_terms": []}
    effect = whole(earl_spark.fit(cohort, **PRESCRIBED, outcome_model=no_interaction))["ate"]
    assert abs(effect["estimate"] - age.mean()) < 2.5 * effect["se"] < (age.mean() - age[doc >= 80].mean()) / 3


@pytest.mark.thorough
def test_prescribers_whose_patients_have_no_choice_are_not_spoken_for():
    cohort = prescribed(4000, 100).assign(a=lambda df: df["a"] * (df["doc"] < 50), y=lambda df: df["y"] + df["a"])
    settings = PRESCRIBED | {"outcome_model": "none"}
    filtered = whole(earl_spark.fit(cohort[cohort["doc"] < 50], **settings))["ate"]
    assert whole(earl_spark.fit(cohort, **settings, never_treat="doc >= 50"))["ate"] == pytest.approx(
        filtered, abs=0.02
    )


@pytest.mark.thorough
def test_a_subpopulation_whose_prescribers_never_vary_gets_no_estimate():
    cohort = prescribed(3000, 60).assign(region=lambda df: np.where(df["doc"] < 6, "isle", "main"))
    cohort["a"] = cohort["a"].mask(cohort["region"] == "isle", cohort["doc"] % 2)
    _, isle, main = earl_spark.fit(cohort, **PRESCRIBED, by="region").summary["groups"]
    assert (isle["ate"], isle["verdict"], isle["fallback"]) == (None, "withheld", True)
    assert main["verdict"] == "treat_all"


@pytest.mark.thorough
def test_a_rows_outcome_reaches_neither_its_own_predictions_nor_any_propensity():
    cohort = prescribed(2000, 50)
    changed = cohort.assign(y=cohort["y"].mask(cohort.index == 5, 40.0))
    before, after = (earl_spark.fit(frame, **PRESCRIBED).weights for frame in (cohort, changed))
    same_fold = before["fold"] == before.loc[5, "fold"]
    assert before["propensity"].equals(after["propensity"])
    assert before.loc[same_fold, "q_treated"].equals(after.loc[same_fold, "q_treated"])
    assert not np.allclose(before["q_treated"], after["q_treated"])


def test_a_known_propensity_is_not_conditioned_on_the_labels():
    cohort = prescribed(3000, 700)
    result = earl_spark.fit(cohort, **PRESCRIBED, propensity={"column": "chance"}, clip=0)
    weights = result.weights
    textbook = weights["q_treated"] + cohort["a"] * (cohort["y"] - weights["q_treated"]) / cohort["chance"]
    np.testing.assert_allclose(weights["w_treated"], textbook)
    assert "summarized_labels" not in result.summary["nuisances"]


@pytest.mark.parametrize(
    ("change", "is_pooled"), [({}, False), ({"rule_covariates": None}, True), ({"propensity": "logistic"}, True)]
)
def test_pooled_labels_are_mentioned_only_where_a_rule_or_a_chosen_learner_reads_them(change, is_pooled):
    result = earl_spark.fit(prescribed(1500, 100), **PRESCRIBED | change)
    assert ("rare_labels" in {each.code for each in result.notes}) == is_pooled


@pytest.mark.thorough
def test_labels_past_the_limit_on_terms_are_adjusted_for_and_kept_out_of_the_rule(monkeypatch):
    cohort = prescribed(6000, 300)
    with_every_term = whole(earl_spark.fit(cohort, **PRESCRIBED))["ate"]
    monkeypatch.setattr(choose_encoding, "MAX_TERMS", 100)
    result = earl_spark.fit(cohort, **PRESCRIBED | {"rule_covariates": None})
    assert whole(result)["ate"]["estimate"] == pytest.approx(
        with_every_term["estimate"], abs=0.2 * with_every_term["se"]
    )
    assert list(whole(result)["coefficients"]) == ["(intercept)", "age"]
    assert ("many_labels", "doc") in {(each.code, each.column) for each in result.notes}
    result.rule.save("rule.json")
    assert earl_spark.load_rule("rule.json").recommend(cohort)["recommended"].notna().all()
    for needs_terms in ({"rule_covariates": ["doc"]}, {"propensity": "logistic"}):
        with pytest.raises(InputError, match="Group the labels of the widest"):
            earl_spark.fit(cohort, **PRESCRIBED | needs_terms)


@pytest.mark.thorough
def test_no_rare_label_is_exported():
    cohort = prescribed(1500, 300).assign(doc=lambda df: "Dr-" + df["doc"].astype(str) + "-MD")
    result = earl_spark.fit(cohort, **PRESCRIBED | {"rule_covariates": None, "output": "runs"})
    sizes = cohort["doc"].value_counts()
    files = [path for path in Path(result.summary["run_dir"]).iterdir() if path.is_file()]
    exported = json.dumps(result.summary) + "".join(path.read_text() for path in files)
    assert [label for label in sizes.index[sizes < 11] if label in exported] == []


def test_prescribers_who_never_vary_are_refused():
    cohort = prescribed(20_000, 8000)
    cohort["a"] = cohort["doc"] % 2
    with pytest.raises(InputError, match="same treatment") as refusal:
        earl_spark.fit(cohort, **PRESCRIBED)
    assert refusal.value.details[0].column == "doc"


@pytest.mark.thorough
def test_stored_weights_give_the_same_estimates(capsys):
    prescribed(2000, 400).to_parquet("cohort.parquet")
    conf = write_conf(source="cohort.parquet", engine="local", **PRESCRIBED)
    weights = summary_of(capsys, "weights", conf)["run_dir"]
    fresh, reused = (summary_of(capsys, "train", conf, *flags) for flags in ([], ["--weights", weights]))
    assert reused["groups"][0]["ate"] == pytest.approx(fresh["groups"][0]["ate"])
    status, _, error = run_command(
        capsys, "train", conf, "--weights", weights, "--set", "outcome_model.objective=min_variance"
    )
    assert (status, "outcome_model" in error) == (2, True)


def test_spark_gives_what_the_local_engine_does(spark):
    cohort = prescribed(3000, 300)
    cohort["injuries"] = np.random.default_rng(1).random(3000) < expit(cohort["age"] - 2)
    settings = PRESCRIBED | {"cluster": "practice", "negative_controls": ["injuries"], "task_memory_mb": 5, "folds": 2}
    local = earl_spark.fit(cohort, **settings)
    on_spark = earl_spark.fit(to_spark(spark, cohort).repartition(3), **settings, output="runs")
    assert whole(on_spark)["ate"] == pytest.approx(whole(local)["ate"], rel=1e-6)
    controls = [result.summary["negative_controls"][0]["ate"] for result in (on_spark, local)]
    assert controls[0] == pytest.approx(controls[1], rel=1e-6)
    weights = [as_pandas(result.weights).sort_values("id", ignore_index=True) for result in (on_spark, local)]
    pd.testing.assert_frame_equal(*weights, check_dtype=False, atol=1e-5)
