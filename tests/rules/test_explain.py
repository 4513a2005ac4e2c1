"""A row's reasons, against Shapley values that are worked out by trying every order of the covariates."""

from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import earl_spark
from earl_spark.data.features import Number
from earl_spark.rules.parts import Part
from tests.several import THREE_QUICKLY, TWO_STAGES_QUICKLY, three_arms, two_stages
from tests.support import ONE_CANDIDATE, STEPPED, stepped, to_spark

WHY = ["why_1", "why_1_score", "why_2", "why_2_score", "why_3", "why_3_score"]
FORMS = {
    "linear": ONE_CANDIDATE,
    "tree": {"form": "tree", "cv_folds": 2},
    "boosted": {"form": "boosted", "cv_folds": 2},
    "kernel": ONE_CANDIDATE | {"kernel": "polynomial", "kernel_parameters": [2], "cv_folds": 2},
}
COHORT = stepped(3000, 0)


@cache
def rule(form):
    return earl_spark.fit(COHORT, **STEPPED, rule=FORMS[form]).rule


@cache
def restricted(form):
    settings = THREE_QUICKLY | {"rule": FORMS[form], "never_treat": {"bold": "x2 > 1", "calm": "x1 > 1"}, "by": "site"}
    return earl_spark.fit(three_arms(2000), **settings).rule


def shapley_values(fitted, row):
    """From a patient of the mean age and LDL, in any plan, with diabetes as often as the cohort."""
    mix = pd.DataFrame([(plan, diabetes) for plan in set(COHORT["plan"]) for diabetes in (False, True)])
    share = COHORT["diabetes"].mean()
    chances = np.where(mix[1], share, 1 - share)
    reference = pd.DataFrame(
        {"age": COHORT["age"].mean(), "ldl": COHORT["ldl"].mean(), "plan": mix[0], "diabetes": mix[1]}
    )

    @cache
    def score(names):
        return np.average(
            fitted.recommend(reference.assign(**{name: row[name] for name in names}))["score"], weights=chances
        )

    orders = list(permutations(reference.columns))
    steps = [
        (order[at], score(frozenset(order[: at + 1])) - score(frozenset(order[:at])))
        for order in orders
        for at in range(4)
    ]
    return pd.DataFrame(steps).groupby(0)[1].mean()


@pytest.mark.parametrize("form", ["linear", "boosted"])
def test_the_reasons_are_the_largest_shapley_values_toward_the_recommendation(form):
    for row in rule(form).explain(COHORT.head(8)).to_dict("records"):
        values = shapley_values(rule(form), row) * (1 if row["score"] >= 0 else -1)
        expected = values[values > 1e-9].nlargest(3)
        given = [(row[f"why_{rank}"], row[f"why_{rank}_score"]) for rank in (1, 2, 3)]
        given = {text.split()[0]: amount for text, amount in given if not np.isnan(amount)}
        assert list(given) == list(expected.index)
        assert list(given.values()) == pytest.approx(expected.tolist())


def test_a_curved_rules_reasons_add_up_to_its_score():
    frame = three_arms(2000).assign(a=lambda frame: 1 * (frame["a"] == "bold"))
    settings = STEPPED | {"covariates": ["x1", "x2", "x3"], "rule": FORMS["kernel"]}
    fitted = earl_spark.fit(frame, **settings).rule
    of_reference = fitted.recommend(frame[["x1", "x2", "x3"]].mean().to_frame().T)["score"][0]
    all_speak_for_it = fitted.explain(frame).dropna(subset="why_3")
    total = all_speak_for_it[WHY[1::2]].sum(axis=1) * np.sign(all_speak_for_it["score"])
    assert len(total) > 50
    assert total.to_numpy() == pytest.approx(all_speak_for_it["score"] - of_reference)


def test_a_trees_reasons_are_a_line_of_its_description():
    for reasons in (1, 3):
        explained = rule("tree").explain(COHORT, reasons=reasons)
        paths = explained.filter(regex=r"why_\d$").apply(lambda row: " and ".join(row.dropna()), axis=1)
        lines = "Give a = " + explained["recommended"].astype(str) + " where " + paths + "."
        assert set(lines) == set(rule("tree").describe().splitlines())


def test_values_are_told_as_the_table_has_them():
    rng = np.random.default_rng(0)
    frame = COHORT.assign(codes=[["E11"] if has else [] for has in rng.random(3000) < 0.3])
    frame["y"] += 4 * frame["a"] * (frame["codes"].str.len() + frame["ldl"].isna() - 0.4)
    settings = STEPPED | {"covariates": ["age", "ldl", "plan", "codes"], "code_names": {"E11": "diabetes"}}
    explained = earl_spark.fit(frame, **settings, rule=ONE_CANDIDATE).rule.explain(frame)
    texts = explained[WHY[::2]].fillna("").agg("|".join, axis=1)
    is_treated = explained["recommended"] == 1
    assert (
        texts.str.contains("codes has E11 (diabetes)", regex=False) == (frame["codes"].str.len() > 0) & is_treated
    ).all()
    assert (texts.str.contains("ldl is missing") == frame["ldl"].isna() & is_treated).all()
    assert texts.str.contains(r"age is \d\d, (?:above|below) the mean of \d\d\.?\d?\b").any()
    assert explained["why_1"].notna().all()


def test_a_mean_has_the_digits_that_tell_it_from_the_value():
    part = Part(Number("year", fill=2019.98, indicator=False))
    assert part.in_words(np.array([2020.0, 2018.0])).tolist() == [
        "year is 2020, above the mean of 2019.98",
        "year is 2018, below the mean of 2020",
    ]


def test_eligibility_comes_first():
    fitted = earl_spark.fit(COHORT, **STEPPED, rule=ONE_CANDIDATE, never_treat="ldl < 100", must_treat="age > 85").rule
    with pytest.warns(earl_spark.DataWarning):
        explained = fitted.explain(COHORT)
    decided = explained[explained["reason"] != "score"]
    assert dict(zip(decided["reason"], decided["why_1"], strict=True)) == {
        "never_treat": "never_treat holds: ldl < 100",
        "never_treat_unknown": "never_treat is unknown, which counts as true: ldl < 100",
        "must_treat": "must_treat holds: age > 85",
    }
    assert decided[WHY[1:]].isna().all(axis=None)


@pytest.mark.parametrize("form", ["linear", "tree"])
def test_of_several_arms_what_is_ruled_out_comes_before_the_choice_among_the_rest(form):
    explained = restricted(form).explain(three_arms(2000))
    no_bold, no_calm = explained["x2"] > 1, explained["x1"] > 1
    assert set(explained["why_1"][no_bold & ~no_calm]) == {"never_treat rules out bold (x2 > 1)"}
    assert explained["why_2"][no_bold ^ no_calm].notna().all() and explained["why_2"][no_bold & no_calm].isna().all()
    if form == "linear":
        plainly_calm = explained[(explained["x3"] > 1.5) & (explained["x1"].abs() < 0.5) & ~no_bold]
        assert plainly_calm["why_1"].str.startswith("x3 is").all()
        assert plainly_calm["why_1_score"].gt(0.5 * plainly_calm["score"]).all()


def test_a_later_stage_says_who_does_not_face_it():
    frame = two_stages(1500)
    explained = earl_spark.fit(frame, **TWO_STAGES_QUICKLY).rule.explain(frame, stage=2)
    assert ((explained["why_1"] == "this decision is made only where z > -1") == (frame["z"] <= -1)).all()


@pytest.mark.parametrize("form", FORMS)
def test_it_adds_to_recommend_for_any_kind_of_table_and_a_saved_rule(form):
    frame = COHORT.head(50).assign(why_1="mine")
    rule(form).save("rule.json")
    with pytest.warns(earl_spark.DataWarning, match="why_1_input"):
        explained = earl_spark.load_rule("rule.json").explain(frame)
        arrow, polars = [rule(form).explain(make(frame)) for make in (pa.Table.from_pandas, pl.from_pandas)]
    assert explained.drop(columns=WHY).equals(rule(form).recommend(frame).rename(columns={"why_1": "why_1_input"}))
    assert arrow["why_1"].to_pylist() == polars["why_1"].to_list() == explained["why_1"].tolist()
    assert rule(form).explain(COHORT.head(0)).shape == (0, COHORT.shape[1] + 8)


@pytest.mark.parametrize("reasons", [0, 2.5, True, "3", 21])
def test_a_bad_number_of_reasons_is_refused(reasons):
    with pytest.raises(earl_spark.InputError, match="reasons must be"):
        rule("linear").explain(COHORT, reasons=reasons)


def test_a_guideline_explains_itself():
    result = earl_spark.evaluate(COHORT, guideline="age > 65", **STEPPED)
    explained = result.rule.explain(COHORT)
    assert set(explained["why_1"][COHORT["age"] > 65]) == {"must_treat holds: age > 65"}
    assert explained["why_1"].notna().all()


@pytest.mark.parametrize(("fitted", "form"), [(rule, "boosted"), (restricted, "linear")])
def test_spark_gives_the_same_reasons(spark, fitted, form):
    frame = (COHORT if fitted is rule else three_arms(300)).head(300)
    there = fitted(form).explain(to_spark(spark, frame)).toPandas().sort_values("id")
    here = fitted(form).explain(frame)
    assert list(there.columns) == list(here.columns)
    assert there[WHY[::2]].fillna("").to_numpy().tolist() == here[WHY[::2]].fillna("").to_numpy().tolist()
    np.testing.assert_allclose(there[WHY[1::2]], here[WHY[1::2]])
