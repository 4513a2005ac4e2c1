"""What an analyst would try instead: penalized regressions, meta-learners on LightGBM, and EconML's learners."""

from functools import partial

import pandas as pd
from econml.dml import CausalForestDML, NonParamDML
from econml.dr import LinearDRLearner
from econml.metalearners import SLearner, TLearner, XLearner
from econml.policy import DRPolicyForest
from lightgbm import LGBMClassifier, LGBMRegressor

from benchmarks.peer_regressions import regression_effects

_COMMON = {"n_jobs": 1, "verbose": -1, "random_state": 0}
# LightGBM's defaults overfit a few thousand rows, so each meta-learner also runs as a careful analyst would set it.
_CAREFUL = {"n_estimators": 200, "learning_rate": 0.05, "num_leaves": 8, "min_child_samples": 30, "reg_lambda": 5.0}
_LEAST_PROPENSITY = 0.01


def regressor(careful=True):
    return LGBMRegressor(**_COMMON, **(_CAREFUL if careful else {}))


def classifier():
    return LGBMClassifier(**_COMMON, **_CAREFUL | {"n_estimators": 60})


def s_learner(careful):
    return SLearner(overall_model=regressor(careful))


def t_learner(careful):
    return TLearner(models=regressor(careful))


def x_learner(careful):
    return XLearner(models=regressor(careful), propensity_model=classifier())


def _residualizing():
    return {"model_y": regressor(), "model_t": classifier(), "discrete_treatment": True, "cv": 5, "random_state": 0}


def _doubly_robust():
    models = {"model_regression": regressor(), "model_propensity": classifier()}
    return models | {"min_propensity": _LEAST_PROPENSITY, "cv": 5, "random_state": 0}


def policy_forest():
    return DRPolicyForest(n_jobs=1, **_doubly_robust())


EFFECT_LEARNERS = {
    "S": partial(s_learner, careful=True),
    "S, defaults": partial(s_learner, careful=False),
    "T": partial(t_learner, careful=True),
    "X": partial(x_learner, careful=True),
    "X, defaults": partial(x_learner, careful=False),
    "R": lambda: NonParamDML(model_final=regressor(), **_residualizing()),
    "Causal forest": lambda: CausalForestDML(n_estimators=200, n_jobs=1, **_residualizing()),
    "Linear DR": lambda: LinearDRLearner(**_doubly_robust()),
}


def as_matrices(cohort):
    """The training and the new patients, with indicators for labels and for missing values."""
    table = pd.get_dummies(pd.concat([cohort.x, cohort.new]), drop_first=True).astype(float)
    gaps = table.isna().loc[:, table.isna().any()].add_suffix(" missing")
    matrix = pd.concat([table.fillna(table.mean()), gaps], axis=1).to_numpy(float)
    return matrix[: len(cohort.x)], matrix[len(cohort.x) :]


def recommendations(cohort):
    """By peer, whether it treats each of the new patients."""
    x, new = as_matrices(cohort)
    treats = {
        "Regression": regression_effects(cohort, x, new, interactions=False) > cohort.cost,
        "With interactions": regression_effects(cohort, x, new, interactions=True) > cohort.cost,
    }
    for name, make in EFFECT_LEARNERS.items():
        learner = make().fit(cohort.outcome, cohort.arm, X=x, inference=None)
        treats[name] = learner.effect(new) > cohort.cost
    forest = policy_forest()
    forest.fit(cohort.outcome - cohort.cost * cohort.arm, cohort.arm, X=x)
    return treats | {"Policy forest": forest.predict(new) > 0}
