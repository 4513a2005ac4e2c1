"""What cannot go with several arms or stages is refused by name, before any model is fitted."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import earl_spark
from tests.several import ARMS, FIRST, SECOND, THREE, TWO_STAGES, TWO_STAGES_QUICKLY, three_arms, two_stages
from tests.support import PARAMETRIC, run_command, write_conf

OF_ARMS = three_arms(300).assign(p_calm=0.9)
OF_STAGES = two_stages(300).assign(days=lambda frame: 1.0 + frame["id"], died=lambda frame: frame["id"] % 2)
CENSORED = {"outcome": None, "time": "days", "event": "died", "horizon": 200}


def refused(cohort, settings, message, caplog):
    caplog.set_level("INFO", "earl_spark")
    with pytest.raises(earl_spark.InputError, match=message) as refusal:
        earl_spark.fit(cohort, **settings)
    assert "Tuning" not in caplog.text and "Computing" not in caplog.text
    return refusal.value.details[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arms": ()}, "must have two labels.*list them in arms"),
        ({"arms": ["usual"]}, "2 to 10 labels.*as a list"),
        ({"must_treat": {"bold": "x1 > 0"}}, "must_treat cannot be given by arm"),
        ({"arms": list(range(11))}, "2 to 10 labels"),
        ({"arms": [*ARMS, "Bold"]}, "a label twice"),
        ({"arms": [*ARMS, "rash"]}, "No row has the arm 'rash'"),
        ({"arms": ARMS[:2]}, "labels that are not in arms: 'calm'"),
        ({"treated": "bold"}, "in place of treated"),
        ({"never_treat": "x1 > 0"}, "never_treat must say which"),
        ({"never_treat": {"rash": "x1 > 0"}}, "names 'rash', which is not among the arms"),
        ({"never_treat": dict.fromkeys(ARMS, "x1 > 0")}, "rules out every arm"),
        ({"never_treat": {"bold": "x9 > 0"}}, "x9"),
        ({"arms": ARMS[:2], "never_treat": {"usual": "x1 > 0"}}, "use must_treat"),
        ({"arms": (), "treatment_cost": {"bold": 1}}, "needs the setting arms"),
        ({"treatment_cost": 1}, "treatment_cost must say whose"),
        ({"must_treat": "x1 > 0"}, "must_treat cannot go with three or more arms"),
        ({"keep_usual_below": 0.1}, "keep_usual_below cannot go with"),
        ({"splitting": "paper"}, "splitting: paper cannot go with"),
        ({"rule": {"loss": "hinge"}}, "rule.loss: hinge cannot go with"),
        ({"rule": {"max_share": 0.2}}, "rule.max_share cannot go with"),
        ({"rule": {"kernel": "radial"}}, "rule.kernel cannot go with"),
        ({"compare": [{"method": "value_search"}]}, "value_search cannot go with"),
        ({"propensity": {"constant": 0.5}}, "must be 1/3"),
        ({"propensity": {"constant": {"bold": 0.5, "calm": 0.5}}}, "must name every arm"),
        ({"propensity": {"constant": dict.fromkeys(ARMS, 0.5)}}, "add up to 1"),
        ({"propensity": {"column": "p_bold"}}, "one for each"),
        ({"propensity": {"column": {arm: f"p_{arm}" for arm in ARMS}}}, "add up to 1"),
        ({"propensity": LinearRegression()}, "Choose a classifier"),
        ({"covariates": ["x1", "leak"]}, "'leak' gives away the treatment"),
    ],
)
def test_of_arms(changes, message, caplog):
    refused(OF_ARMS.assign(leak=OF_ARMS["a"] == "calm"), THREE | changes, message, caplog)


@pytest.mark.parametrize(
    ("changes", "column"),
    [
        ({"stages": [FIRST | {"covariates": ["x1", "z"]}, SECOND]}, "z"),
        ({"stages": [FIRST | {"covariates": ["x1", "Z"]}, SECOND]}, "Z"),
        ({"stages": [FIRST | {"covariates": ["x1", "a2"]}, SECOND]}, "a2"),
        ({"stages": [FIRST | {"rule_covariates": ["z"]}, SECOND]}, "z"),
        ({"stages": [FIRST | {"never_treat": "z > 0"}, SECOND]}, "z"),
        ({"stages": [FIRST | {"treatment_cost": "z"}, SECOND]}, "z"),
        ({"stages": [FIRST, SECOND | {"treatment": "a1"}]}, "a1"),
        ({"stages": [FIRST, SECOND | {"when": "a2 IS NOT NULL"}]}, "a2"),
        ({"stages": [FIRST, SECOND | {"when": "y > 0"}]}, "y"),
        ({"by": "a2"}, "a2"),
        ({"filter": "a2 IS NOT NULL"}, "a2"),
        ({"filter": "x1 > 0 AND Z > -1"}, "Z"),
        ({"sample_weight": "z"}, "z"),
    ],
)
def test_a_later_column_at_an_earlier_stage(changes, column, caplog):
    problem = refused(OF_STAGES, TWO_STAGES | changes, "stage", caplog)
    assert (problem.code, problem.column) == ("later_column", column)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stages": [FIRST for _ in range(6)]}, "'stages' is not valid.*at most 5"),
        ({"stages": [FIRST, {"covariates": ["z"]}]}, "'stages.2.treatment' is required"),
        ({"stages": [FIRST, SECOND | {"whn": "z > 0"}]}, "no setting 'stages.2.whn'. Did you mean 'when'"),
        ({"stages": [{"treatment": "a1"}, SECOND]}, "first of the stages needs covariates"),
        ({"stages": [FIRST | {"when": "x1 > 0"}, SECOND]}, "Use filter"),
        ({"stages": [FIRST, SECOND | {"when": "z > 99"}]}, "Stage 2: Nobody faces"),
        ({"stages": [FIRST, SECOND | {"when": None}]}, "Stage 2: The treatment 'a2' is missing.*when"),
        ({"stages": [FIRST, SECOND | {"when": "site > 0"}]}, "Stage 2: when compares column 'site'"),
        ({"stages": [FIRST, SECOND | {"covariates": ["zz"]}]}, "zz"),
        ({"stages": [FIRST, SECOND | {"rule": {"form": "bush"}}]}, "no rule.form 'bush'"),
        ({"stages": [FIRST, SECOND | {"rule": {"depth": 2}}]}, "stage 2: There is no setting 'rule.depth'"),
        ({"stages": [FIRST, SECOND | {"rule": {"cv_folds": 3}}]}, "share their folds"),
        ({"stages": [FIRST, SECOND | {"at": 5}]}, "needs time or followed"),
        ({"stages": [FIRST, SECOND | {"at": 50}], **CENSORED}, "some who face it have a shorter 'days'"),
        ({"treatment": "a2"}, "stages and treatment cannot go together"),
        ({"never_treat": "x1 > 0"}, "stages and never_treat cannot go together"),
        ({"cohort": {}}, "cohort and stages cannot go together"),
        ({"missing": "drop"}, "missing: drop cannot go with several stages"),
        ({"splitting": "paper"}, "splitting: paper cannot go with several stages"),
        ({"rule": {"max_share": 0.3}}, "rule.max_share cannot go with several stages"),
        ({"propensity": {"column": "x1"}}, "cannot serve several stages"),
        ({"propensity": {"learner": "logistic", "terms": ["z"]}}, "Stage 1: .*'z'"),
        ({"outcome": "died", "outcome_model": "logistic"}, "Stage 1: .*is a classifier.*later stages"),
    ],
)
def test_of_stages(changes, message, caplog):
    refused(OF_STAGES, TWO_STAGES | changes, message, caplog)


def test_the_weights_of_stages_are_not_made_alone(capsys):
    status, _, message = run_command(capsys, "weights", write_conf(source="cohort.parquet", **TWO_STAGES))
    assert status == 2 and "weights cannot go with several stages" in message


def test_a_guideline_cannot_name_one_of_several_arms():
    with pytest.raises(earl_spark.InputError, match="guideline says whom to treat"):
        earl_spark.evaluate(OF_ARMS, guideline="x1 > 0", **THREE)


def test_an_unknown_when_is_told():
    cohort = two_stages(1000).assign(z=lambda frame: np.where(frame["id"] < 50, np.nan, frame["z"]))
    warnings = {each.code: each.message for each in earl_spark.fit(cohort, **TWO_STAGES, folds=2).warnings}
    assert warnings["unknown_when"].startswith("Stage 2: when is unknown in 50 rows")


@pytest.mark.parametrize(
    ("second", "codes"),
    [
        (SECOND, set()),
        (SECOND | {"when": "z > 0"}, {"treated_without_decision"}),
        (SECOND | {"covariates": []}, {"not_a_covariate"}),
        (SECOND | {"never_treat": "site = 'north'"}, {"applies_to_nobody"}),
    ],
)
def test_a_predicate_that_looks_wrong_is_told(second, codes):
    result = earl_spark.fit(OF_STAGES, **TWO_STAGES_QUICKLY | {"stages": [FIRST, second]})
    watched = {"treated_without_decision", "not_a_covariate", "applies_to_nobody"}
    assert {warning.code for warning in result.warnings} & watched == codes


def test_a_rule_that_is_valued_under_another_when_is_told():
    rule = earl_spark.fit(OF_STAGES, **TWO_STAGES_QUICKLY | {"stages": [FIRST, SECOND | {"when": "z > 0"}]}).rule
    result = earl_spark.evaluate(OF_STAGES, rule=rule, **TWO_STAGES | PARAMETRIC)
    assert "eligibility_changed" in {warning.code for warning in result.warnings}


def test_a_stage_cannot_be_reached_from_the_command_line(capsys):
    conf = write_conf(source="cohort.parquet", **TWO_STAGES)
    status, _, message = run_command(capsys, "check", conf, "--set", "stages.2.when=z > 0")
    assert status == 2 and "cannot reach into a stage" in message


def test_an_arm_that_is_ruled_out_for_all_is_named():
    with pytest.raises(earl_spark.InputError, match=r"under 3 .*bold.* patients with a choice"):
        earl_spark.fit(OF_ARMS, **THREE | PARAMETRIC, never_treat={"bold": "x1 < 99"})
