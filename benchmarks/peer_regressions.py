"""What a clinical statistician would fit: a ridge regression with the outcome's usual link.

It is logistic for an event, has a log link for a cost or a count, and is linear otherwise. Skewed covariates enter as
logarithms, the treatment is not penalized, and cross-validation sets the penalty. Interactions with the treatment have
a penalty of their own.
"""

from itertools import product

import numpy as np
from scipy.stats import skew
from sklearn.linear_model import LogisticRegression, Ridge, TweedieRegressor
from sklearn.metrics import log_loss, mean_squared_error, mean_tweedie_deviance
from sklearn.model_selection import KFold

_PENALTIES = (1, 30, 1000)
# A column that is scaled down is penalized more.
_INTERACTION_SCALES = (1, 0.3, 0.1, 0.03)
_TREATMENT_SCALE = 30
_SKEWED, _TWEEDIE_POWER = 2, 1.5


def regression_effects(cohort, x, new, interactions):
    """The predicted effect on each of the `new` patients. `x` and `new` are matrices."""
    x, new = _standardized(x, new)
    is_burden = cohort.outcome.max() <= 0
    unit = cohort.outcome.mean() if is_burden and cohort.outcome.min() < -1 else -1 if is_burden else 1
    y = cohort.outcome / unit
    fit, loss = _family(y, is_burden)

    def held_out_loss(candidate):
        penalty, scale = candidate
        terms = _terms(x, cohort.arm, scale)
        return sum(
            loss(y[test], fit(terms[train], y[train], penalty)(terms[test])) for train, test in KFold(5).split(x)
        )

    penalty, scale = min(product(_PENALTIES, _INTERACTION_SCALES if interactions else [0]), key=held_out_loss)
    predict = fit(_terms(x, cohort.arm, scale), y, penalty)
    untreated, treated = (predict(_terms(new, np.full(len(new), arm), scale)) for arm in (0, 1))
    return unit * (treated - untreated)


def _standardized(x, new):
    both = np.vstack([x, new])
    for column in both.T:
        if column.min() >= 0 and len(np.unique(column)) > 2 and skew(column) > _SKEWED:
            column[:] = np.log(column + np.median(column[column > 0]) / 10)
    both = (both - both.mean(axis=0)) / np.maximum(both.std(axis=0), 1e-9)
    return both[: len(x)], both[len(x) :]


def _terms(x, arm, interaction_scale):
    contrast = arm[:, None] - 0.5
    return np.hstack(
        [x, _TREATMENT_SCALE * contrast, *([interaction_scale * contrast * x] if interaction_scale else [])]
    )


def _family(y, is_burden):
    """A function that fits and gives back a predictor, and the loss by which fits are compared."""
    if not is_burden:
        return (lambda x, y, penalty: Ridge(penalty).fit(x, y).predict), mean_squared_error
    if np.isin(y, (0, 1)).all():
        return _logistic, log_loss
    return _log_link, lambda y, mean: mean_tweedie_deviance(y, mean, power=_TWEEDIE_POWER)


def _logistic(x, y, penalty):
    model = LogisticRegression(C=1 / penalty, solver="newton-cholesky").fit(x, y)
    return lambda x: model.predict_proba(x)[:, 1]


def _log_link(x, y, penalty):
    model = TweedieRegressor(power=_TWEEDIE_POWER, link="log", alpha=penalty / len(y), solver="newton-cholesky")
    return model.fit(x, y).predict
