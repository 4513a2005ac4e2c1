"""Problems like medicine's: events in 3 to 20% of patients, skewed costs and counts. Each half has every kind.

A *risk* here is the log odds of the event, or the logarithm of the mean cost or count, without the treatment.
"""

import numpy as np
from scipy.special import expit, logit

from benchmarks import covariates
from benchmarks.problems import Problem, event, spending, z

MEAN_COST = 9000
_HIGHEST_RISK = 0.9


def visits(rng, mean):
    """Negative binomial."""
    return -1.0 * rng.poisson(-mean * rng.gamma(1.5, 1 / 1.5, len(mean)))


def gusto_risk(x):
    killip = x.Killip.map({"I": 0, "II": 0.7, "III": 1.4, "IV": 2.0})
    vitals = -0.03 * np.minimum(x.sysbp, 120) + 0.02 * np.maximum(x.pulse, 60)
    return 0.07 * x.age + killip + vitals + 0.5 * (x.miloc == "Anterior") + 0.45 * (x.pmi == "yes") + 0.25 * x.dia


def ist_risk(x):
    awareness = x.RCONSC.map({"F": 0, "D": 1.2, "U": 2.2})
    deficits = (x[["RDEF1", "RDEF3", "RDEF4", "RDEF5"]] != "N").sum(axis=1)
    return 0.035 * x.AGE + awareness + 0.25 * deficits + 0.45 * (x.RATRIAL == "Y") - 0.7 * (x.STYPE == "LACS")


def member_risk(x):
    conditions = 0.35 * (x.x1 + x.x4 + x.x7) + 0.6 * (x.x10 + x.x15) - 0.2 * x.x4 * x.x1
    return 0.02 * x.age + 0.25 * np.log(x.cost + 300) + 0.3 * np.minimum(x.stays, 3) + conditions + 0.4 * (x.egfr < 55)


def flag_risk(x):
    return 0.03 * x.age + 0.12 * np.log1p(x.cost) + 0.3 * x.iloc[:, 2:100:7].sum(axis=1)


def randomized(x):
    return np.full(len(x), 0.5)


def sicker_first(risk, share=0.35):
    return lambda x: expit(logit(share) + 0.6 * z(risk(x)))


def _centered(values):
    return values - values.mean()


def events(table, risk, rate, effect, propensity=randomized, rows=None):
    """The median patient's risk is about `rate`. `effect` turns the table and the log odds into the treated risk."""

    def mean(x, arm):
        log_odds = np.minimum(logit(rate) + _centered(risk(x)), logit(_HIGHEST_RISK))
        return -(effect(x, log_odds) if arm else expit(log_odds))

    return Problem(table, propensity, mean, rows, noise=event)


def amounts(table, risk, typical, effect, noise, rows):
    """Costs or counts. `effect` turns the table and the untreated mean into the treated one."""

    def mean(x, arm):
        untreated = typical * np.exp(_centered(risk(x)))
        return -(effect(x, untreated) if arm else untreated)

    return Problem(table, sicker_first(risk), mean, rows, noise)


def odds_ratio(ratio, modifier=lambda x: 0):
    return lambda x, log_odds: expit(log_odds + np.log(ratio) + modifier(x))


def fading_with_risk(ratio, slope):
    """Those at high risk are past helping."""
    return lambda x, log_odds: expit(log_odds + np.log(ratio) + slope * _centered(log_odds))


def extra_risk(points):
    """A side effect that strikes all alike."""
    return lambda x, log_odds: expit(log_odds) + points


_gusto, _ist, _members, _flags = covariates.gusto, covariates.ist, covariates.members, covariates.flags

TUNING = {
    "IST, one odds ratio": events(_ist, ist_risk, 0.08, odds_ratio(0.7)),
    "members, one odds ratio": events(_members, member_risk, 0.1, odds_ratio(0.6), sicker_first(member_risk), 5000),
    "flags, one risk ratio": events(
        _flags, flag_risk, 0.05, lambda x, log_odds: 0.65 * expit(log_odds), sicker_first(flag_risk), 12_000
    ),
    "GUSTO, odds ratio by sex and size": events(
        _gusto, gusto_risk, 0.05, odds_ratio(0.6, lambda x: 0.5 * (x.sex == "female") - 0.2 * z(x.weight)), rows=15_000
    ),
    "members, harm in kidney disease": events(
        _members, member_risk, 0.12, odds_ratio(0.55, lambda x: 1.0 * (x.egfr < 62)), sicker_first(member_risk), 8000
    ),
    "GUSTO, one risk difference": events(_gusto, gusto_risk, 0.05, extra_risk(0.03), sicker_first(gusto_risk), 10_000),
    "IST, fading with risk": events(_ist, ist_risk, 0.12, fading_with_risk(0.7, 0.25), sicker_first(ist_risk)),
    "flags, a share of costs": amounts(_flags, flag_risk, MEAN_COST, lambda x, cost: 0.8 * cost, spending, 10_000),
    "members, a fee": amounts(_members, member_risk, MEAN_COST, lambda x, cost: cost + 1500, spending, 8000),
    "members, visits by age": amounts(
        _members, member_risk, 1.2, lambda x, count: count * np.exp(-0.25 + 0.15 * z(x.age)), visits, 6000
    ),
}
REPORTING = {
    "GUSTO, one odds ratio": events(_gusto, gusto_risk, 0.045, odds_ratio(0.7), rows=15_000),
    "IST, one risk ratio": events(
        _ist, ist_risk, 0.11, lambda x, log_odds: 0.75 * expit(log_odds), sicker_first(ist_risk)
    ),
    "flags, one odds ratio": events(_flags, flag_risk, 0.09, odds_ratio(0.55), sicker_first(flag_risk, 0.25), 6000),
    "IST, odds ratio by delay": events(
        _ist, ist_risk, 0.12, odds_ratio(0.65, lambda x: 0.3 * z(x.RDELAY) - 0.3 * (x.RATRIAL == "Y"))
    ),
    "GUSTO, harm in the old": events(
        _gusto, gusto_risk, 0.06, odds_ratio(0.5, lambda x: 0.9 * (x.age > 75)), sicker_first(gusto_risk), 12_000
    ),
    "members, one risk difference": events(_members, member_risk, 0.08, extra_risk(0.04), rows=8000),
    "GUSTO, fading with risk": events(_gusto, gusto_risk, 0.08, fading_with_risk(0.55, 0.3), rows=12_000),
    "members, a share of costs": amounts(
        _members, member_risk, MEAN_COST, lambda x, cost: 0.82 * cost, spending, 12_000
    ),
    "members, costs by condition": amounts(
        _members, member_risk, MEAN_COST, lambda x, cost: cost * (0.95 - 0.3 * x.x0 + 0.2 * x.x3), spending, 10_000
    ),
    "flags, a share of visits": amounts(_flags, flag_risk, 0.8, lambda x, count: 0.75 * count, visits, 5000),
}
