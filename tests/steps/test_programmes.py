"""Costs, caps, eligibility, short rules and `evaluate`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import earl_spark
from earl_spark import InputError
from earl_spark.study.claims import claims_cohort
from earl_spark.study.scenarios import scenario
from tests.support import (
    CLAIMS,
    LINEAR,
    PARAMETRIC,
    RIGHT_OUTCOME,
    SCENARIO,
    as_pandas,
    coefficients,
    sql_recommendations,
    summary_of,
    to_spark,
    whole,
    write_conf,
)

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
RIGHT = SCENARIO | {"propensity": "logistic", "outcome_model": RIGHT_OUTCOME}
NEW = scenario(2, 50_000, 1).assign(effect=lambda df: 2 * (df["x1"] + df["x2"] - 0.1))


def true_gain(rule, cost=0.0):
    return ((rule.recommend(NEW)["recommended"] == 1) * (NEW["effect"] - cost)).mean()


@pytest.mark.thorough
@pytest.mark.parametrize("sign", [1, -1])
def test_a_cost_is_a_worse_outcome_for_the_treated(sign):
    cohort = scenario(2, 1500, 0).assign(y=lambda df: sign * df["y"], price=lambda df: 1 + 0.5 * df["x1"])
    settings = RIGHT | LINEAR | {"better": "higher" if sign == 1 else "lower"}
    for cost, amount in ((1.5, 1.5), ("price", cohort["price"])):
        costed = earl_spark.fit(cohort, **settings, treatment_cost=cost)
        net = earl_spark.fit(cohort.assign(y=cohort["y"] - sign * amount * (cohort["a"] == 1)), **settings)
        np.testing.assert_allclose(coefficients(costed), coefficients(net), atol=1e-6)
        for name, gain in whole(net)["gain"].items():
            assert whole(costed)["gain"][name] == pytest.approx(gain)


@pytest.mark.thorough
@pytest.mark.parametrize("rule", [{}, {"loss": "hinge", "lambdas": [0.01, 10]}, {"method": "q_learning"}], ids=str)
def test_a_cap_goes_to_those_who_gain_most(rule):
    cohort = scenario(2, 20_000, 0)
    # Noise that grows with x2 bends a classifier's ranking away from the benefit.
    cohort["y"] += 2 * np.maximum(cohort["x2"], 0) * np.random.default_rng(2).normal(size=len(cohort))
    result = earl_spark.fit(cohort, **RIGHT, rule=rule | {"max_share": 0.2})
    assert 0.2 - 1e-3 < whole(result)["share_treated"] <= 0.2
    assert (result.rule.recommend(NEW)["recommended"] == 1).mean() == pytest.approx(0.2, abs=0.01)
    assert true_gain(result.rule) > 0.95 * NEW["effect"].nlargest(10_000).sum() / len(NEW)
    gain = whole(result)["gain"]
    assert gain["at_random"]["estimate"] == pytest.approx(
        gain["treat_none"]["estimate"] - 0.2 * whole(result)["ate"]["estimate"]
    )


@pytest.mark.thorough
def test_a_cap_that_does_not_bind_changes_nothing():
    free, capped = (earl_spark.fit(scenario(2, 1000, 0), **RIGHT, rule=rule) for rule in ({}, {"max_share": 0.9}))
    np.testing.assert_allclose(coefficients(capped), coefficients(free))


@pytest.mark.thorough
def test_the_gain_curve_follows_the_truth():
    curve = whole(earl_spark.fit(scenario(2, 8000, 0), **RIGHT))["gain_curve"]
    assert [point["share"] for point in curve] == pytest.approx(np.arange(11) / 10, abs=1e-3)
    for point in curve[1:]:
        best = NEW["effect"].nlargest(round(point["share"] * len(NEW))).sum() / len(NEW)
        assert abs(point["gain"]["estimate"] - best) < 3 * point["gain"]["se"]


LIMITS = {"never_treat": "kidney_disease OR ldl < 90", "must_treat": "plan IN ('hmo') AND age BETWEEN 40 AND 55"}


@pytest.mark.slow_on_spark
def test_everything_at_once_is_the_same_on_spark(spark):
    cohort = claims_cohort(2500)
    cohort["cost_12m"] = cohort["cost_12m"].mask(cohort.index % 9 == 0)
    settings = CLAIMS | PARAMETRIC | LIMITS | {"by": "sex", "keep_usual_below": 0.2, "missing_outcome": "reweight"}
    settings |= {"treatment_cost": 50, "rule": {"max_share": 0.25, "max_terms": 2, "lambdas": [0.01], "shifts": [0.5]}}
    local, on_spark = earl_spark.fit(cohort, **settings), earl_spark.fit(to_spark(spark, cohort), **settings)
    assert on_spark.summary["eligibility"] == local.summary["eligibility"]
    for ours, theirs in zip(on_spark.summary["groups"], local.summary["groups"], strict=True):
        assert ours["coefficients"] == pytest.approx(theirs["coefficients"], rel=1e-4)
        assert ours["gain"]["at_random"] == pytest.approx(theirs["gain"]["at_random"], rel=1e-4)
        assert ours["share_treated"] <= 0.25


@pytest.mark.everyday
def test_no_ineligible_row_is_treated_anywhere(spark):
    cohort, new = claims_cohort(3000), claims_cohort(1500, 1).assign(row=lambda df: df.index)
    result = earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC, **LIMITS, keep_usual_below=0.2)
    result.rule.save("rule.json")
    rule = earl_spark.load_rule("rule.json")
    scored = rule.recommend(new)
    treats, never = scored["recommended"] == "high_intensity", new["kidney_disease"] | ~(new["ldl"] >= 90)
    assert not treats[never].any()
    assert treats[~never & (new["plan"] == "HMO") & new["age"].between(40, 55)].all()
    assert (scored["reason"] == "never_treat_unknown").equals(new["ldl"].isna() & ~new["kidney_disease"])
    assert scored["reason"].nunique() == 6
    assert scored["score"].notna().equals(scored["reason"] == "score")
    assert rule.recommend(cohort)["reason"].value_counts().to_dict() == result.summary["eligibility"]
    assert whole(result)["share_treated"] == pytest.approx(
        (rule.recommend(cohort)["recommended"] == "high_intensity").mean()
    )

    # NaN in place of null, as Spark gets it from pandas.
    table = pa.Table.from_pandas(new.drop(columns="ldl")).append_column("ldl", pa.array(new["ldl"].to_numpy()))
    on_spark = as_pandas(rule.recommend(to_spark(spark, table))).sort_values("row")
    assert on_spark["reason"].tolist() == scored["reason"].tolist()
    for recommended in (
        on_spark["recommended"].tolist(),
        sql_recommendations(rule, table),
        sql_recommendations(rule, table, spark),
    ):
        assert recommended == scored["recommended"].tolist()


@pytest.mark.thorough
def test_the_ineligible_have_no_say_in_the_rule_and_count_untreated_in_its_value():
    cohort, known = scenario(2, 3000, 0), LINEAR | {"propensity": {"constant": 0.4}, "outcome_model": "none"}
    barred = cohort["x3"] > 0.5
    result = earl_spark.fit(cohort, **SCENARIO, **known, never_treat="x3 > 0.5")
    np.testing.assert_allclose(
        coefficients(result), coefficients(earl_spark.fit(cohort[~barred], **SCENARIO, **known)), atol=1e-6
    )
    weights = result.weights
    assert whole(result)["value"]["treat_all"]["estimate"] == pytest.approx(
        weights["w_treated"].mask(barred, weights["w_control"]).mean()
    )
    assert whole(result)["ate"]["estimate"] == pytest.approx(
        (weights["w_treated"] - weights["w_control"])[~barred].mean()
    )


@pytest.mark.parametrize(
    ("predicate", "expected"),
    [
        ("n NOT IN (1, 3)", [0, 1, 0, 0]),
        ("NOT n > 1 OR t IS NULL", [1, 0, 0, 1]),
        ("t NOT LIKE 'e1%'", [0, 0, 1, 0]),
        ("t = 'it\\'s'", [0, 0, 1, 0]),
        ("COALESCE(n, 9) / (n - 1) >= 2 OR n IS NOT NULL AND -n = -1", [1, 1, 0, 0]),
        ("b = 1 AND b IS TRUE AND n NOT BETWEEN 2 AND 2", [1, 0, 1, 0]),
        ("(n > 2) IS NOT TRUE", [1, 1, 0, 1]),
        ("UPPER(t) BETWEEN 'E10' AND 'E11.9'", [1, 1, 0, 0]),
    ],
)
def test_conditions_mean_what_sql_means(predicate, expected):
    from earl_spark.data.conditions import parse_condition

    table = pa.table({"n": [1, 2, 3, None], "t": ["E10", " e11 ", "it's", ""], "b": [True, False, True, None]})
    assert (parse_condition(predicate, "must_treat").truth(table.column, 4) == 1).tolist() == expected


@pytest.mark.parametrize(
    ("predicate", "message"),
    [
        ("reflect('java.lang.System', 'getenv') = 'x'", "cannot use"),
        ("age IN (SELECT 1)", "cannot use"),
        ("plan > 3", "compares column 'plan' with a number"),
        ("age = '70'", "compares column 'age' with text"),
        ("cost_12m > 100", "'cost_12m' is the outcome"),
        ("age > 0", "nothing to learn from"),
    ],
)
def test_bad_conditions(predicate, message):
    with pytest.raises(InputError, match=message):
        earl_spark.fit(claims_cohort(400), **CLAIMS, **PARAMETRIC, never_treat=predicate)


@pytest.mark.thorough
@pytest.mark.parametrize("rule", [{"max_terms": 2}, {"l1_ratio": 1, "lambdas": [0.05]}], ids=str)
def test_a_short_rule_needs_only_its_columns_and_says_what_it_costs(rule):
    cohort = scenario(2, 4000, 0)
    short, full = earl_spark.fit(cohort, **RIGHT, rule=rule), earl_spark.fit(cohort, **RIGHT, **LINEAR)
    assert [term for term, value in whole(short)["coefficients"].items() if value] == ["(intercept)", "x1", "x2"]
    assert short.rule.columns == ["x1", "x2"]
    gap = whole(full)["value"]["rule"]["estimate"] - whole(short)["value"]["rule"]["estimate"]
    assert whole(short)["cost_of_brevity"]["estimate"] == pytest.approx(gap)


@pytest.mark.thorough
def test_too_short_a_rule_shows_its_cost():
    assert whole(earl_spark.fit(scenario(2, 4000, 0), **RIGHT, rule={"max_terms": 1}))["cost_of_brevity"]["low"] > 0.1


@pytest.mark.thorough
def test_evaluate_gives_the_aipw_value_of_a_rule_or_a_guideline(engine, capsys):
    earl_spark.fit(scenario(2, 500, 0), **RIGHT).rule.save("rule.json")
    cohort = scenario(2, 1500, 3)
    cohort.to_parquet("new.parquet")
    result = earl_spark.evaluate(cohort, guideline="x1 + x2 > 0.1", **RIGHT)
    conf = write_conf(source="new.parquet", engine=engine, **RIGHT)
    saved = summary_of(capsys, "evaluate", conf, "--rule", "rule.json")["groups"][0]
    for group, treats in (
        (whole(result), cohort["x1"] + cohort["x2"] > 0.1),
        (saved, earl_spark.load_rule("rule.json").recommend(cohort)["score"] >= 0),
    ):
        terms = pd.Series(np.where(treats, result.weights["w_treated"], result.weights["w_control"]))
        assert (group["value"]["rule"]["estimate"], group["value"]["rule"]["se"]) == pytest.approx(
            (terms.mean(), terms.sem())
        )
    assert "x1 + x2 > 0.1" in repr(result)
    with pytest.raises(InputError, match="The existing rule gives 1"):
        earl_spark.evaluate(cohort, rule="rule.json", **RIGHT, treated=-1)


def test_under_a_cap_a_flat_rule_gives_way_to_the_pilots_ranking():
    cohort = scenario(2, 3000, 0)
    result = earl_spark.fit(cohort, **RIGHT, rule={"lambdas": [1e9], "max_share": 0.1})
    treated = result.rule.recommend(cohort)["recommended"] == 1
    assert treated.mean() == pytest.approx(0.1, abs=0.002)
    # The top tenth of x1 + x2 has a mean of 2.48.
    assert (cohort["x1"] + cohort["x2"])[treated].mean() > 2.3


def test_a_short_rule_with_the_papers_penalty_is_the_full_rule_on_its_columns():
    cohort = scenario(2, 1500, 0).assign(x1=lambda frame: 10 * frame["x1"])
    rule = {"objective": "paper", "lambdas": [0.5]}
    short = whole(earl_spark.fit(cohort, **RIGHT, rule=rule | {"max_terms": 2}))["coefficients"]
    on_two = whole(earl_spark.fit(cohort, **RIGHT, rule=rule, rule_covariates=["x1", "x2"]))["coefficients"]
    assert {term: size for term, size in short.items() if size} == pytest.approx(on_two, rel=1e-6)
