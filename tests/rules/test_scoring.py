"""Real columns are encoded alike in training and in scoring, on pandas and on Spark."""

import json
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import earl_spark
from earl_spark import DataWarning, InputError
from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, LINEAR, PARAMETRIC, as_pandas, coefficients, to_spark, whole

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
SETTINGS = CLAIMS | PARAMETRIC | LINEAR | {"by": ["region"], "categorical": ["clinic"]}
SETTINGS["covariates"] = [*CLAIMS["covariates"], "clinic"]


@cache
def trained():
    cohort, rng = claims_cohort(3000), np.random.default_rng(0)
    cohort["clinic"] = rng.integers(100, 130, len(cohort))
    cohort["prior_cost"] = [Decimal(f"{cost:.2f}") for cost in cohort["prior_cost"]]
    cohort["diabetes"] = cohort["diabetes"].astype("boolean").mask(rng.random(len(cohort)) < 0.05)
    cohort["sex"] = cohort["sex"].mask(rng.random(len(cohort)) < 0.05)
    cohort.loc[:4, "plan"] = "Rare plan"
    return cohort, earl_spark.fit(cohort, **SETTINGS)


def by_hand(row, summary, training):
    """The score from the summary's coefficients, as a reader would work it out."""
    of_region = [group for group in summary["groups"] if group["group"] == {"region": row["region"]}]
    coef = (of_region or summary["groups"])[0]["coefficients"]
    score = coef["(intercept)"]
    for name in SETTINGS["covariates"]:
        missing = pd.isna(row[name])
        if name in coef:
            score += coef[name] * (training[name].astype(float).mean() if missing else float(row[name]))
            score += missing * coef.get(f"{name}=(missing)", 0)
        elif missing or (training[name] == row[name]).sum() > 10:
            score += coef.get(f"{name}={'(missing)' if missing else row[name]}", 0)
        else:
            score += coef.get(f"{name}=(other)", 0)
    return score


def newcomers():
    new = trained()[0].head(150).copy()
    new.loc[5:9, "plan"], new.loc[10:12, "region"], new.loc[13:14, "clinic"] = "New plan", "abroad", 999
    new["age"] = new["age"].astype("Int64").mask(new.index == 20)
    return new.assign(row=range(150))


@pytest.mark.everyday
def test_scores_follow_the_reported_coefficients(engine, request):
    (cohort, result), new = trained(), newcomers()
    frame = new if engine == "local" else to_spark(request.getfixturevalue("spark"), new)
    scored = as_pandas(result.rule.recommend(frame)).sort_values("row")
    expected = np.array([by_hand(row, result.summary, cohort) for _, row in new.iterrows()])
    assert list(scored.columns) == [*new.columns, "score", "recommended", "fallback"]
    np.testing.assert_allclose(scored["score"], expected, atol=1e-10)
    assert scored["recommended"].tolist() == np.where(expected >= 0, "high_intensity", "moderate_intensity").tolist()
    assert scored["fallback"].tolist() == new["region"].isin(["abroad", "territories"]).tolist()


def test_spark_scores_without_python(spark, capsys):
    trained()[1].rule.recommend(to_spark(spark, newcomers())).explain()
    plan = capsys.readouterr().out
    assert "Project" in plan
    assert not any(operator in plan for operator in ("EvalPython", "MapInArrow", "InPandas"))


def test_spark_trains_alike_on_real_columns(spark):
    cohort, local = trained()
    on_spark = earl_spark.fit(to_spark(spark, cohort), **SETTINGS)
    assert on_spark.summary["data"] == local.summary["data"]
    for ours, theirs in zip(on_spark.summary["groups"], local.summary["groups"], strict=True):
        assert ours["group"] == theirs["group"]
        assert ours["coefficients"] == pytest.approx(theirs["coefficients"], rel=1e-5, abs=1e-9)
        assert ours["ate"] == pytest.approx(theirs["ate"])


def test_values_that_training_never_saw_are_counted():
    with pytest.warns(DataWarning) as caught:
        trained()[1].rule.recommend(newcomers())
    said = "\n".join(str(warning.message) for warning in caught)
    assert "'age' is missing in 1 rows" in said
    assert "'plan' has a rare or new label in 10 rows" in said
    assert "'clinic' has a rare or new label in 2 rows" in said
    assert "no rule of its own" in said


@pytest.mark.parametrize("dtype", [pa.float64(), pa.string(), pa.decimal128(12, 2), pa.int16()], ids=str)
def test_codes_are_recognized_in_any_type(engine, request, dtype):
    rule, new = trained()[1].rule, newcomers()
    table = pa.Table.from_pandas(new, preserve_index=False)
    table = table.drop_columns(["clinic"]).append_column("clinic", table["clinic"].cast(pa.int32()).cast(dtype))
    frame = table.to_pandas() if engine == "local" else to_spark(request.getfixturevalue("spark"), table)
    scored = as_pandas(rule.recommend(frame)).sort_values("row")
    np.testing.assert_allclose(scored["score"], rule.recommend(new)["score"], atol=1e-10)


@pytest.mark.parametrize(
    ("labels", "treated"),
    [((0, 1), None), ((-1.0, 1.0), None), ((False, True), None), ((7, 3), 3), (("No", "Yes"), "yes"), ((1, 0), 0)],
    ids=str,
)
def test_any_two_treatment_labels(labels, treated):
    cohort = claims_cohort(600)
    expected = earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC).rule.recommend(cohort)["score"]
    cohort["drug"] = np.where(cohort["drug"] == "high_intensity", labels[1], labels[0])
    scored = earl_spark.fit(cohort, **CLAIMS | PARAMETRIC | {"treated": treated}).rule.recommend(cohort)
    assert scored["recommended"].tolist() == [labels[score >= 0] for score in expected.tolist()]
    assert scored["recommended"].dtype == cohort["drug"].dtype


def test_a_labelled_outcome_is_zero_or_one():
    cohort = claims_cohort(600)
    costly = cohort["cost_12m"] > 6000
    numeric = earl_spark.fit(cohort.assign(cost_12m=costly), **CLAIMS, **PARAMETRIC)
    labelled = cohort.assign(cost_12m=np.where(costly, "Yes", "No"))
    result = earl_spark.fit(labelled, **CLAIMS, **PARAMETRIC, outcome_label="Yes")
    np.testing.assert_allclose(coefficients(result), coefficients(numeric))
    assert whole(result)["value"]["observed"]["estimate"] == pytest.approx(costly.mean())


def test_dropped_rows_are_reported_and_the_index_is_kept():
    cohort = claims_cohort(600).rename(index=lambda row: f"r{row}")
    result = earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC, missing="drop", filter="index_year >= 2022")
    recent = cohort[cohort["index_year"] >= 2022]
    assert result.weights["id"].to_dict() == recent.dropna()["member_id"].to_dict()
    assert f"left out {recent['ldl'].isna().sum()} of {len(recent)} rows" in "".join(result.summary["warnings"])


def test_a_saved_rule_scores_the_same_and_names_no_rare_label(tmp_path):
    rule = trained()[1].rule
    rule.save(tmp_path / "mine.json")
    assert earl_spark.load_rule(tmp_path / "mine.json") == rule
    assert "Rare plan" not in (tmp_path / "mine.json").read_text()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda rule: rule | {"format": 99}, "newer release"),
        (lambda rule: rule | {"features": rule["features"][1:]}, "damaged"),
        (lambda rule: rule | {"groups": rule["groups"][1:]}, "damaged"),
        (lambda rule: [rule], "not a rule file"),
    ],
)
def test_a_damaged_rule_is_refused(tmp_path, damage, message):
    path = tmp_path / "rule.json"
    trained()[1].rule.save(path)
    path.write_text(json.dumps(damage(json.loads(path.read_text()))))
    with pytest.raises(InputError, match=message):
        earl_spark.load_rule(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda df: df.rename(columns={"ldl": "ldl1"}), "no column 'ldl'.*Did you mean 'ldl1'"),
        (lambda df: df.assign(ldl="high"), "'ldl' as numbers"),
        (lambda df: df.assign(ldl=np.inf), "'ldl' holds infinite"),
    ],
)
def test_rows_that_cannot_be_scored_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        trained()[1].rule.recommend(change(newcomers()))


def test_an_input_column_named_score_is_kept(engine, request):
    new = newcomers().assign(Score=7)
    frame = new if engine == "local" else to_spark(request.getfixturevalue("spark"), new)
    with pytest.warns(DataWarning, match="kept as 'Score_input'"):
        assert set(as_pandas(trained()[1].rule.recommend(frame))["Score_input"]) == {7}
