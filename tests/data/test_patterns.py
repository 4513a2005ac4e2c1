"""A pattern stands for the columns that it matches, and never for one that would give the result away."""

import pytest

import earl_spark
from earl_spark import InputError
from earl_spark.config.settings import parse_settings
from earl_spark.data.patterns import expand_patterns
from earl_spark.study.scenarios import scenario
from tests.support import ONE_CANDIDATE, PARAMETRIC, SCENARIO, summary_of, whole, write_conf

COLUMNS = ["dx_id", "dx_drug", "dx_cost", "dx_weight", "dx_fall", "DX_1", "dx_2", "age", "dose [mg]", "smoker?", ""]
BASE = {"id": "dx_id", "treatment": "DX_drug", "outcome": "dx_cost", "better": "lower", "covariates": "*"}
BASE |= {"sample_weight": "dx_weight", "negative_controls": "*fall"}


def expanded(**settings):
    return expand_patterns(parse_settings(BASE | settings), COLUMNS)


def test_every_list_takes_patterns():
    settings = expanded(
        covariates=["age", "dx_*", "dx_2"],
        rule_covariates=["dx_?", "dose [*]"],
        by="a*",
        categorical="*_2",
        trusted="dx*",
        outcome_model={"learner": "linear", "terms": ["dx_*^2", "age:dx_*"], "treatment_terms": "*"},
    )
    assert settings.covariates == ("age", "DX_1", "dx_2")
    assert settings.rule_covariates == ("DX_1", "dx_2", "dose [mg]")
    assert (settings.by, settings.categorical, settings.trusted) == (("age",), ("dx_2",), ("DX_1", "dx_2"))
    assert settings.negative_controls == ("dx_fall",)
    assert settings.outcome_model.terms == ("DX_1^2", "dx_2^2", "age:DX_1", "age:dx_2")
    assert settings.outcome_model.treatment_terms == ("age", "DX_1", "dx_2")


def test_no_pattern_matches_a_column_with_another_role():
    assert expanded().covariates == ("DX_1", "dx_2", "age", "dose [mg]", "smoker?")
    censored = {"outcome": None, "time": {"start": "DX_1", "end": "dx_2"}, "event": "dx_cost", "horizon": 9}
    assert expanded(**censored).covariates == ("age", "dose [mg]", "smoker?")


def test_a_column_named_like_a_pattern_is_itself():
    settings = expand_patterns(parse_settings(BASE | {"covariates": "Smoker?"}), [*COLUMNS, "smokers"])
    assert settings.covariates == ("Smoker?",)


@pytest.mark.parametrize(
    ("pattern", "message"), [("rx_*", "'rx_\\*' in covariates matches no column"), ("*cost", "matches only 'dx_cost'")]
)
def test_a_pattern_that_matches_nothing_is_refused(pattern, message):
    with pytest.raises(InputError, match=message):
        expanded(covariates=["age", pattern])


@pytest.mark.thorough
def test_every_command_works_on_the_columns(capsys):
    cohort = scenario(2, 300, 0)
    cohort.to_csv("c.csv", index=False)
    named = SCENARIO | PARAMETRIC | {"rule": ONE_CANDIDATE, "engine": "local"}
    expected = whole(earl_spark.fit(cohort, **named))
    conf = write_conf(source="c.csv", **named | {"covariates": ["x*"], "compare": [{"loss": "exponential"}]})
    weights = summary_of(capsys, "weights", conf)
    assert weights["settings"]["covariates"] == list(SCENARIO["covariates"])
    for summary in (
        summary_of(capsys, "train", conf, "--weights", weights["run_dir"]),
        summary_of(capsys, "compare", conf),
    ):
        assert summary["groups"][0]["coefficients"] == pytest.approx(expected["coefficients"])
    evaluated = summary_of(capsys, "evaluate", conf, "--guideline", "x1 > 0")
    assert evaluated["groups"][0]["ate"] == pytest.approx(expected["ate"])
    assert not any("not in covariates" in warning for warning in evaluated["warnings"])
    assert "x10" in [column["name"] for column in summary_of(capsys, "check", conf)["columns"]]
