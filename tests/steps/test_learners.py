"""Learners as users build them: they get the seed and the weights in every part, and fail with their cause."""

import logging
import threading
import traceback

import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.stats import loguniform
from sklearn import ensemble
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_selector, make_column_transformer
from sklearn.feature_selection import SelectFromModel, SelectKBest, mutual_info_regression
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, RandomizedSearchCV, ShuffleSplit
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import ExtraTreeClassifier, ExtraTreeRegressor
from xgboost import XGBClassifier, XGBRegressor

import earl_spark
from earl_spark import InputError
from earl_spark.config.settings import parse_settings
from earl_spark.config.sharing import shareable
from tests.support import ONE_CANDIDATE, SCENARIO, as_pandas, stepped, summary_of, whole, write_conf

COHORT = stepped(400, 0).assign(w=lambda df: 1 + df["id"] % 5, cost=lambda df: 73_000.25 + df["id"])
COVARIATES = ["age", "ldl", "plan", "cost"]
SETTINGS = SCENARIO | {"covariates": COVARIATES, "folds": 2, "rule": ONE_CANDIDATE | {"cv_folds": 2}, "seed": 3}
SETTINGS |= {"propensity": "logistic", "outcome_model": "linear"}


def forest():
    return ensemble.RandomForestRegressor(3, min_samples_leaf=10)


def encoded(*steps, plan=("plan",)):
    return make_pipeline(
        make_column_transformer((OneHotEncoder(drop="first"), list(plan)), remainder="passthrough"), *steps
    )


def scaled(last):
    return Pipeline([("scale", StandardScaler()), ("model", last)])


class OwnPipeline(Pipeline):
    pass


def shuffled():
    return KFold(2, shuffle=True)


OUTCOME_MODELS = {
    "a shuffled splitter": LassoCV(cv=shuffled()),
    "a forest in a grid": GridSearchCV(scaled(Ridge()), {"model": [forest()]}, cv=ShuffleSplit(1)),
    "a random search": RandomizedSearchCV(scaled(Ridge()), {"model__alpha": loguniform(1, 99)}, n_iter=2, cv=2),
    "a search by patient": GridSearchCV(Ridge(), {"alpha": [1, 99]}, cv=GroupKFold(2)),
    "a stack of pipelines": ensemble.StackingRegressor([("a", scaled(forest())), ("b", Ridge())], cv=shuffled()),
    "a vote of searches": ensemble.VotingRegressor([("a", GridSearchCV(scaled(forest()), {}, cv=2)), ("b", Ridge())]),
    "columns by name": encoded(forest()),
    "a function of named columns": make_pipeline(FunctionTransformer(lambda df: df[["age", "ldl"]]), forest()),
    "a scaled target": TransformedTargetRegressor(scaled(forest()), transformer=StandardScaler()),
    "selection by a random score": make_pipeline(SelectKBest(mutual_info_regression, k=2), Ridge()),
    "a stack in processes": ensemble.StackingRegressor(
        [("a", make_pipeline(SelectKBest(mutual_info_regression, k=3), Ridge()))], cv=GroupKFold(2), n_jobs=2
    ),
    "selection by a model": make_pipeline(SelectFromModel(ExtraTreeRegressor()), Ridge()),
    "LightGBM": LGBMRegressor(n_estimators=5, subsample=0.7, subsample_freq=1, n_jobs=1),
    "XGBoost, stopping early": XGBRegressor(n_estimators=9, subsample=0.7, early_stopping_rounds=2, n_jobs=1),
}
PROPENSITIES = {
    "a default stack": ensemble.StackingClassifier([("a", scaled(LogisticRegression()))], cv=shuffled()),
    "a calibrated pipeline": CalibratedClassifierCV(scaled(RidgeClassifier()), cv=shuffled()),
    "bagged trees": ensemble.BaggingClassifier(ExtraTreeClassifier(max_depth=2), 3),
    "LightGBM, stopping early": LGBMClassifier(n_estimators=9, early_stopping_rounds=2, n_jobs=1),
    "XGBoost": XGBClassifier(n_estimators=3, max_depth=2, colsample_bytree=0.5, n_jobs=1),
    "a regressor": LinearRegression(),
}
LEARNERS = {name: {"outcome_model": learner} for name, learner in OUTCOME_MODELS.items()}
LEARNERS |= {name: {"propensity": learner} for name, learner in PROPENSITIES.items()}


def weights(cohort=COHORT, **settings):
    return earl_spark.fit(cohort, **SETTINGS | settings).weights


@pytest.mark.thorough
@pytest.mark.parametrize("name", LEARNERS)
def test_twice_the_same_with_and_without_sample_weights(name):
    ((setting, learner),) = LEARNERS[name].items()
    before = repr(learner)
    plain, plain_again = (weights(**LEARNERS[name]) for _ in range(2))
    weighted, weighted_again = (weights(**LEARNERS[name], sample_weight="w") for _ in range(2))
    pd.testing.assert_frame_equal(plain, plain_again, check_exact=True)
    pd.testing.assert_frame_equal(weighted, weighted_again, check_exact=True)
    predicted = "propensity" if setting == "propensity" else "q_treated"
    assert not np.allclose(plain[predicted], weighted[predicted])
    assert repr(learner) == before


@pytest.mark.parametrize(
    "learner",
    [
        GridSearchCV(scaled(Ridge()), {"model": [LinearRegression()]}, cv=2),
        ensemble.VotingRegressor([("a", make_pipeline(make_pipeline(StandardScaler()), scaled(LinearRegression())))]),
        TransformedTargetRegressor(scaled(LinearRegression())),
        encoded(LinearRegression()),
        ensemble.VotingRegressor([("a", OwnPipeline([("model", LinearRegression())]))]),
        make_pipeline(ensemble.VotingRegressor([("a", LinearRegression())]), LinearRegression()),
    ],
    ids=["search", "vote", "target", "by name", "subclass", "middle step"],
)
@pytest.mark.parametrize("routing", [False, True])
def test_nested_least_squares_is_weighted_least_squares(learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        nested = weights(outcome_model=learner, sample_weight="w")
    pd.testing.assert_frame_equal(nested, weights(outcome_model=LinearRegression(), sample_weight="w"), atol=1e-5)


def test_a_pipeline_that_takes_no_weights_is_bagged_as_its_last_step_is():
    in_pipeline = weights(outcome_model=ensemble.BaggingRegressor(make_pipeline(KNeighborsRegressor()), 3))
    pd.testing.assert_frame_equal(
        in_pipeline, weights(outcome_model=ensemble.BaggingRegressor(KNeighborsRegressor(), 3))
    )


def test_columns_by_name_are_in_their_own_units():
    seen = []

    def note(table):
        seen.append(table)
        return table.select_dtypes("number")

    cohort = COHORT.assign(site=COHORT["site"].astype("category"))
    weights(cohort, covariates=[*COVARIATES, "site"], outcome_model=make_pipeline(FunctionTransformer(note), Ridge()))
    table = next(table for table in seen if isinstance(table, pd.DataFrame)).set_index("cost")
    expected = cohort.set_index("cost").loc[table.index]
    assert list(table) == ["age", "ldl", "ldl=(missing)", "plan", "site"]
    assert (table["plan"].dtype, table["site"].dtype) == (object, "category")
    for name in ("age", "plan", "site"):
        assert table[name].tolist() == expected[name].tolist()
    assert table["ldl=(missing)"].tolist() == expected["ldl"].isna().tolist()
    np.testing.assert_allclose(table["ldl"], expected["ldl"].fillna(cohort["ldl"].mean()))


def numbers_only(*before):
    picker = make_column_transformer((StandardScaler(), make_column_selector(dtype_include="number")))
    return make_pipeline(*before, picker, Ridge())


@pytest.mark.parametrize(
    ("learner", "dropped"),
    [
        (numbers_only(), ["plan"]),
        (numbers_only(FunctionTransformer()), ["plan"]),
        (TransformedTargetRegressor(GridSearchCV(numbers_only(), {}, cv=2)), ["plan"]),
        (ensemble.VotingRegressor([("a", numbers_only()), ("b", numbers_only())]), ["plan"]),
        (ensemble.VotingRegressor([("a", numbers_only()), ("b", encoded(Ridge()))]), []),
        (make_pipeline(make_column_transformer(("drop", [0]), remainder="passthrough"), Ridge()), ["age"]),
    ],
)
def test_a_covariate_that_a_pipeline_drops_is_pointed_out(learner, dropped):
    result = earl_spark.fit(COHORT, **SETTINGS | {"outcome_model": learner})
    assert [warning.column for warning in result.warnings if warning.code == "columns_unused"] == dropped


@pytest.mark.parametrize("search", [{"param_grid": {"alpha": [1, -1]}}, {"param_grid": {}, "scoring": "roc_auc"}])
def test_failed_candidates_are_pointed_out_and_not_printed(search, capfd):
    result = earl_spark.fit(COHORT, **SETTINGS | {"outcome_model": GridSearchCV(Ridge(), **search, cv=2, n_jobs=2)})
    assert "candidates_failed" in [warning.code for warning in result.warnings]
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.thorough
def test_what_yaml_cannot_spell_is_made_for_it():
    scaler = {"learner": "sklearn.preprocessing.MinMaxScaler", "params": {"feature_range": [0, 2]}}
    steps = [["scale", scaler], ["model", {"learner": "sklearn.linear_model.LinearRegression"}]]
    params = {"estimator": {"learner": "sklearn.pipeline.Pipeline", "params": {"steps": steps}}, "param_grid": {}}
    search = {"learner": "sklearn.model_selection.HalvingGridSearchCV", "params": params}
    pd.testing.assert_frame_equal(weights(outcome_model=search), weights(outcome_model=LinearRegression()), atol=1e-5)


def test_a_regressor_as_the_propensity_is_clipped_and_counted():
    cohort = COHORT.assign(a=1 * (COHORT["age"] + 9 * np.random.default_rng(0).normal(size=len(COHORT)) > 60))
    result = earl_spark.fit(cohort, **SETTINGS | {"propensity": LinearRegression(), "trusted": "age"})
    at_the_clip = result.weights["propensity"].round(9).isin([0.01, 0.99]).sum()
    assert result.weights["propensity"].between(0.01, 0.99).all()
    assert result.summary["diagnostics"]["n_clipped"] == at_the_clip > 20


@pytest.mark.thorough
def test_a_stack_in_a_settings_file(capsys):
    COHORT.to_csv("c.csv", index=False)
    members = [["boost", {"learner": "lightgbm.LGBMRegressor", "params": {"n_estimators": 3, "verbose": 1}}]]
    splitter = {"learner": "sklearn.model_selection.KFold", "params": {"n_splits": 2, "shuffle": True}}
    stack = {"learner": "sklearn.ensemble.StackingRegressor", "params": {"estimators": members, "cv": splitter}}
    summary = summary_of(
        capsys, "train", write_conf(source="c.csv", engine="local", **SETTINGS | {"outcome_model": stack})
    )
    in_python = ensemble.StackingRegressor([("boost", LGBMRegressor(n_estimators=3))], cv=shuffled())
    expected = earl_spark.fit(COHORT, **SETTINGS | {"outcome_model": in_python})
    assert summary["groups"][0]["ate"] == pytest.approx(whole(expected)["ate"])


class Faulty(RegressorMixin, BaseEstimator):
    """Its errors quote a patient's row."""

    def __init__(self, fault):
        self.fault = fault

    def fit(self, table, response):
        if self.fault == "fit":
            raise RuntimeError(f"cannot learn from {table.iloc[0].to_dict()}\n{table}")
        if self.fault == "lock":
            self.lock_ = threading.Lock()
        self.fitted_ = True
        return self

    def predict(self, table):
        if self.fault == "predict":
            raise KeyError(f"no leaf for {np.asarray(table)[0]}")
        return {"NaN": np.full(len(table), np.nan), "shape": np.zeros((len(table), 2))}.get(
            self.fault, np.zeros(len(table))
        )


class Uncopyable(Faulty):
    def __init__(self, fault):
        self.fault = [fault]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"outcome_model": Faulty("fit")},
            "outcome_model, Faulty, failed to fit, with RuntimeError: cannot learn from",
        ),
        ({"outcome_model": Faulty("predict")}, "Faulty, failed to predict, with KeyError: .no leaf"),
        ({"propensity": Faulty("NaN")}, "propensity, Faulty, failed to predict.*NaN"),
        ({"outcome_model": Faulty("shape")}, "one prediction for each row"),
        ({"outcome_model": Uncopyable("")}, "Uncopyable, failed to be set up.*Cannot clone"),
        ({"outcome_model": encoded(Ridge(), plan=["plna"])}, "Pipeline that ends in Ridge.*column.*plna"),
        ({"outcome_model": encoded(Ridge(), plan=["cost"])}, "could not convert string to float"),
        ({"outcome_model": GridSearchCV(Lasso(), {"alpha": [-1]}, cv=2)}, "'alpha' parameter of Lasso.*Got -1"),
        ({"outcome_model": scaled(XGBRegressor(early_stopping_rounds=2))}, "validation dataset for early stopping"),
        ({"outcome_model": Pipeline([StandardScaler(), Ridge()])}, "steps must be a list of pairs"),
        ({"outcome_model": StandardScaler()}, "does not predict"),
        ({"outcome_model": ensemble.StackingClassifier([("a", LogisticRegression())])}, "'y' is not 0 or 1"),
        ({"propensity": GridSearchCV(RidgeClassifier(), {}, cv=2)}, "labels, not probabilities"),
        ({"outcome_model": KNeighborsRegressor(), "sample_weight": "w"}, "takes no sample weights"),
        (
            {"propensity": CalibratedClassifierCV(scaled(KNeighborsClassifier())), "sample_weight": "w"},
            "no sample weights in its KNeighborsClassifier",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_failure_names_the_learner_and_the_cause_but_no_patient(settings, message, caplog):
    with pytest.raises(InputError, match=message) as caught, caplog.at_level(logging.DEBUG, "earl_spark"):
        weights(**settings)
    shown = "".join(traceback.format_exception(caught.value)) + " ".join(caplog.messages)
    assert not any(value in shown for value in (".25", "HMO", "PPO", "POS", "EPO"))
    assert caught.value.__context__ is None


def test_spark_takes_a_lambda_and_explains_a_failure(spark):
    learner = OUTCOME_MODELS["a function of named columns"]
    on_spark = as_pandas(weights(outcome_model=learner, sample_weight="w", engine="spark")).sort_values("id")
    np.testing.assert_allclose(on_spark["q_treated"], weights(outcome_model=learner, sample_weight="w")["q_treated"])
    with pytest.raises(InputError, match=r"Faulty, failed to predict.*cannot be sent to or from Spark's workers.*lock"):
        weights(outcome_model=Faulty("lock"), engine="spark")


def test_long_learners_that_differ_in_the_middle_are_told_apart():
    def described(alpha):
        members = [(f"member_{index}", Ridge(alpha if index == 40 else 1.5)) for index in range(80)]
        return shareable(parse_settings(SETTINGS | {"outcome_model": ensemble.VotingRegressor(members)}))

    assert described(2) == described(2) != described(3)
