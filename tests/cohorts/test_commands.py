"""From long tables to a rule, and from the rule to today's members."""

import json
import re
from itertools import pairwise
from pathlib import Path

import mlflow
import pandas as pd
import pyarrow.parquet as pq
import pytest

import earl_spark
from tests.cohorts.tables import ARMS, as_arrow, as_tables, day, random_claims, rows_by_id
from tests.support import ONE_CANDIDATE, PARAMETRIC, run_command, summary_of, whole, write_conf

NEW, OLD = "it's <new> ${x}", "=old; --"
DEFINITION = {
    "arms": {NEW: ARMS["new"], OLD: ARMS["old"]},
    "washout_days": 10,
    "both_arms": "first",
    "outcome": {"condition": ["I21*"]},
    "features": {"lookback_days": 30, "flags": {"diabetes `2`": {"condition": ["E11*", "x'); --"]}}},
}
FITTING = PARAMETRIC | {"horizon": 15, "better": "higher", "rule": ONE_CANDIDATE}
pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")


@pytest.fixture
def definition():
    claims = random_claims(3, people=700)
    for rows in claims.values():
        rows[:] = [row | {"id": row["id"] and 918_273_000 + row["id"]} for row in rows]
    sources = {name: str(Path(f"{name}.parquet").absolute()) for name in claims}
    for name, table in as_arrow(claims).items():
        pq.write_table(table, sources[name])
    return DEFINITION | {"tables": as_tables(sources)}


def built_here(definition, **options):
    return earl_spark.build_cohort(**definition, engine="local", **options)


def redefinition(summary):
    return "".join(warning for warning in summary["warnings"] if "was trained with another" in warning)


@pytest.mark.thorough
@pytest.mark.slow_on_spark
def test_the_written_cohort_trains_the_rule_that_the_tables_do(definition, engine, capsys):
    conf = write_conf(cohort=definition, engine=engine, **FITTING)
    written = summary_of(capsys, "cohort", conf)
    expected = built_here(definition)
    assert rows_by_id(pd.read_parquet(written["output"])) == rows_by_id(expected.table)
    assert (written["n"], written["attrition"]) == (len(expected.table), expected.attrition)

    settings = json.loads(Path(written["output"], "_cohort.json").read_text())["settings"]
    in_two_steps = earl_spark.fit(source=written["output"], engine="local", **settings, **FITTING)
    in_one = summary_of(capsys, "train", conf)
    assert in_one["groups"][0]["coefficients"] == pytest.approx(whole(in_two_steps)["coefficients"], abs=1e-6)
    assert (in_one["cohort"]["attrition"], in_one["data"]["treated"]) == (expected.attrition, NEW)


def test_a_csv_file_keeps_the_users_text_as_text(definition, capsys):
    status, out, _ = run_command(capsys, "cohort", write_conf(cohort=definition, engine="local"), "cohort.csv")
    assert (status, NEW in out, "enrolled for 10 days before" in out) == (0, True, True)
    assert set(pd.read_csv("cohort.csv")["treatment"]) == {NEW, f"'{OLD}"}


@pytest.mark.slow
def test_a_cohort_goes_to_a_table(definition, spark, capsys):
    written = summary_of(capsys, "cohort", write_conf(cohort=definition), "table:new_users")
    rows = rows_by_id(spark.table("new_users"))
    spark.sql("DROP TABLE new_users")
    assert (written["engine"], rows) == ("spark", rows_by_id(built_here(definition).table))


@pytest.mark.thorough
@pytest.mark.slow_on_spark
def test_members_are_scored_as_of_a_date(definition, engine, capsys):
    trained = earl_spark.fit(cohort=definition, engine="local", output="runs", **FITTING)
    conf = write_conf(cohort=definition, engine=engine, **FITTING)
    scored = summary_of(capsys, "score", trained.summary["run_dir"], conf, "scores", "--as-of", day(60))
    members = built_here(definition, as_of=day(60))
    expected = trained.rule.recommend(members.table).set_index("id")["score"]
    assert pd.read_parquet("scores").set_index("id")["score"].to_dict() == pytest.approx(expected.to_dict())
    assert scored["cohort"]["attrition"] == members.attrition
    assert not redefinition(scored)


@pytest.mark.thorough
def test_a_rule_notices_that_its_features_were_defined_anew(definition, capsys):
    def warning_with(flags, **features):
        changed = definition | {"features": definition["features"] | features | {"flags": flags}}
        conf = write_conf(cohort=changed, engine="local")
        output = f"scores{len(list(Path().glob('scores*')))}"
        return redefinition(summary_of(capsys, "score", "rule.json", conf, output, "--as-of", day(60)))

    earl_spark.fit(cohort=definition, engine="local", **FITTING).rule.save("rule.json")
    respelled = {"diabetes `2`": {"Condition": ["X'); --", "e.11*"]}, "another": {"condition": ["S93"]}}
    assert warning_with(respelled) == ""
    assert "'features.lookback_days'" in warning_with(respelled, lookback_days=90)
    assert "another 'features.flags.diabetes `2`'," in warning_with({"diabetes `2`": {"condition": ["E11*"]}})


@pytest.mark.thorough
def test_every_command_takes_a_cohort(definition, capsys):
    conf = write_conf(cohort=definition, engine="local", **FITTING, compare=[ONE_CANDIDATE | {"loss": "exponential"}])
    attrition = built_here(definition).attrition
    weights = summary_of(capsys, "weights", conf)
    trained = summary_of(capsys, "train", conf, "--weights", weights["run_dir"])
    evaluated = summary_of(capsys, "evaluate", conf, "--rule", trained["run_dir"], "--set=cohort.duplicate_lines=keep")
    others = [summary_of(capsys, command, conf) for command in ("check", "compare")]
    assert all(summary["cohort"]["attrition"] == attrition for summary in (weights, trained, evaluated, *others))
    assert "duplicate_lines" in redefinition(evaluated)


@pytest.mark.thorough
@pytest.mark.xdist_group("mlflow")
def test_retraining_tracks_the_definition_and_no_patient(definition):
    uri = f"sqlite:///{Path('store/mlflow.db').absolute()}"
    Path("store").mkdir()
    client = mlflow.MlflowClient(uri)
    client.create_experiment("earl", artifact_location=str(Path("store/artifacts").absolute()))
    tracking = {"tracking_uri": uri, "registered_model": "rule"}

    def retrain(**changes):
        settings = FITTING | {"engine": "local", "output": "runs", "mlflow": tracking}
        return earl_spark.retrain(cohort=definition | changes, **settings)

    first = retrain()
    assert client.get_run(first["mlflow_run_id"]).data.params["cohort.washout_days"] == "10"
    assert retrain()["retrain"]["decision"] == "unchanged"
    client.set_registered_model_alias("rule", "champion", first["model_version"])
    redefined = retrain(features=definition["features"] | {"lookback_days": 40})
    assert "features.lookback_days" in redefinition(redefined)
    assert not [path for path in Path("store").rglob("*") if path.is_file() and b"918273" in path.read_bytes()]

    members = built_here(definition, as_of=day(60)).table
    model = mlflow.pyfunc.load_model(str(next(Path("store/artifacts").rglob("MLmodel")).parent))
    rule = earl_spark.load_rule(next(Path("store/artifacts").rglob("MLmodel")).parent)
    assert model.predict(members)["score"].tolist() == pytest.approx(rule.recommend(members)["score"].tolist())


@pytest.mark.thorough
def test_a_summed_cost_of_those_who_left_early_is_reweighted(definition):
    definition |= {"outcome": {"sum": "amount", "days": 30, "name": "cost"}}
    result = earl_spark.fit(cohort=definition, engine="local", better="lower", **PARAMETRIC, rule=ONE_CANDIDATE)
    unseen = built_here(definition).table["cost"].isna().sum()
    assert result.summary["data"]["n_unseen_outcomes"] == unseen > 20


@pytest.mark.thorough
def test_the_report_hides_a_step_that_few_left_at(definition):
    definition |= {"min_age": 1}
    result = earl_spark.fit(cohort=definition, engine="local", **FITTING)
    exact = {step["step"]: list(step["counts"].values()) for step in result.summary["cohort"]["attrition"]}
    report = result._repr_html_()
    table = report[report.index('class="flow"') :].partition("Table 1")[0]
    shown = [counts for counts in exact.values() if all(re.search(f": {count:,}[ <]", table) for count in counts)]
    assert shown[-1] == exact["aged 1 or more"] and 2 < len(shown) < len(exact)
    for earlier, later in pairwise(shown):
        assert not any(0 < before - after < 11 for before, after in zip(earlier, later, strict=True))
    assert "it&#39;s &lt;new&gt;" in table and "<new>" not in report


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": "cohort.parquet"}, "source"),
        ({"horizon": None}, "horizon"),
        ({"cohort": DEFINITION | {"tables": {"omop": "cdm"}, "outcome": None}}, "needs an outcome"),
    ],
)
def test_settings_that_do_not_fit_a_cohort(definition, change, message):
    with pytest.raises(earl_spark.InputError, match=message):
        earl_spark.fit(**{"cohort": definition} | FITTING | change)
