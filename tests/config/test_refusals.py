"""Bad settings and data get a message that names the cause."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

import earl_spark
from earl_spark import InputError
from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, PARAMETRIC, run_command, write_conf

COHORT = claims_cohort(300)
COVARIATES = CLAIMS["covariates"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariate": ["age"]}, "no setting 'covariate'. Did you mean 'covariates'"),
        ({"rule": {"lamdas": [1]}}, "no setting 'rule.lamdas'. Did you mean 'lambdas'"),
        ({"rule": {"loss": "hing"}}, "'rule.loss' is not valid: it should be 'logistic'"),
        ({"rule": {"lambdas": [-1]}}, "'rule.lambdas' is not valid"),
        ({"rule": {"method": "q_learning", "max_terms": 2}}, "max_terms needs method earl or owl"),
        ({"rule": {"kernel": "radial", "l1_ratio": 1}}, "l1_ratio needs kernel: linear"),
        ({"rule": {"kernel": "polynomial", "kernel_parameters": [7]}}, "degrees from 2 to 5"),
        ({"rule": {"kernel": "polynomial", "kernel_parameters": [5]}}, "Degree 5 in 11 terms makes over 500 products"),
        ({"rule": {"kernel": "radial"}, "rule_covariates": []}, "takes 1 to 60 terms, not 0"),
        ({"rule": {"objective": "paper", "shifts": [1]}}, "shifts belong to objective: centered"),
        ({"measure": "event_free"}, "measure needs time, event and horizon"),
        ({"compare": [{"cv_folds": 3}]}, "share their folds"),
        ({"categorical": ["agee"]}, "'agee' is in categorical but not in covariates. Did you mean 'age'"),
        ({"better": "more"}, "'better' is not valid"),
        ({"propensity": {"learner": "auto", "terms": ["age"]}}, "terms needs a linear or logistic learner"),
        ({"propensity": {"learner": "logistic", "terms": ["__import__('os')"]}}, "is not in covariates"),
        ({"propensity": {"column": "age", "constant": 0.5}}, "only one of"),
        ({"propensity": "os.system"}, "not a scikit-learn estimator"),
        ({"propensity": LinearSVC()}, "labels, not probabilities"),
        ({"outcome_model": RandomForestClassifier()}, "'cost_12m' is not 0 or 1"),
        (
            {"outcome_model": RandomForestRegressor(max_depth=-1)},
            "outcome_model, RandomForestRegressor, failed.*max_depth",
        ),
        ({"covariates": ["agee"]}, "no column 'agee', which covariates needs. Did you mean 'age'"),
        ({"covariates": [*COVARIATES, "drug"]}, "'drug' is the treatment"),
        ({"rule_covariates": ["cost_12m"]}, "'cost_12m' is the outcome"),
        ({"by": ["member_id"]}, "'member_id' is the id"),
        ({"treated": "high"}, "Set treated to one of the labels of 'drug'"),
        ({"treated": None}, "Set treated"),
        ({"missing": "error"}, "'ldl' is missing in"),
        ({"filter": "age > 200"}, "filter keeps no rows"),
        ({"filter": "agee > 2"}, "no column 'agee'"),
        ({"filter": "age >"}, "not a SQL predicate"),
        ({"id": "region"}, "only . distinct values of the id 'region'"),
    ],
    ids=str,
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        earl_spark.fit(COHORT, **CLAIMS | PARAMETRIC | settings)


def with_cell(column, value):
    return lambda df: df.assign(**{column: df[column].astype(object).mask(df.index == 7, value).infer_objects()})


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda df: df.head(0), {}, "no rows"),
        (lambda df: df.assign(drug="high_intensity"), {}, "one label only"),
        (lambda df: df.assign(drug=df["plan"]), {}, "must have two labels, but has 4"),
        (lambda df: df.assign(drug=df.index < 2), {"treated": None}, "Too few treated"),
        (lambda df: df.assign(cost_12m=1.0), {}, "same in every row"),
        (lambda df: df.assign(cost_12m=df["sex"]), {}, "Set outcome_label"),
        (with_cell("drug", None), {}, "treatment 'drug' is missing in 1 of"),
        (with_cell("cost_12m", np.nan), {}, r"missing in 1 rows \(. of \d+ with drug = 'high_intensity'; . of"),
        (with_cell("member_id", None), {}, "id 'member_id' is missing"),
        (with_cell("ldl", np.inf), {}, "'ldl' is infinite in 1 rows"),
        (with_cell("ldl", "high"), {}, "'ldl' mixes types"),
        (lambda df: df.assign(age=df["age"].astype(str)), {}, "'age' holds numbers as text"),
        (lambda df: df.assign(age=np.datetime64("2020-01-01")), {}, "'age' holds dates"),
        (lambda df: df.assign(plan=df["member_id"]), {}, "Most labels of 'plan' have one row"),
        (lambda df: df.assign(w=df["age"] - 50), {"sample_weight": "w"}, "sample weight 'w'"),
        (lambda df: df.assign(p=df["diabetes"] / 2), {"propensity": {"column": "p"}}, "strictly between 0 and 1"),
    ],
)
def test_bad_data(change, settings, message):
    with pytest.raises(InputError, match=message) as caught:
        earl_spark.fit(change(COHORT), **CLAIMS | PARAMETRIC | settings)
    assert "M0000" not in str(caught.value)


def test_a_learner_that_stops_short_is_reported():
    result = earl_spark.fit(COHORT, **CLAIMS, propensity=LogisticRegression(max_iter=1), outcome_model="linear")
    assert any("propensity did not converge" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["source=nowhere"], "nowhere"),
        (["filter=agee > 2"], "agee"),
        (["outcome_model={learner: sklearn.linear_model.Ridge, params: {alpha: -1}}"], "alpha"),
    ],
)
def test_bad_input_exits_with_status_two_and_no_traceback(engine, capfd, overrides, message):
    COHORT.to_parquet("cohort.parquet")
    conf = write_conf(source="cohort.parquet", engine=engine, **CLAIMS, **PARAMETRIC)
    status, out, err = run_command(capfd, "train", conf, *(f"--set={override}" for override in overrides))
    assert (status, out) == (2, "")
    assert message in err
    assert "Traceback" not in err
    assert "\tat " not in err
