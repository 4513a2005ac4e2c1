"""Settings that cannot go with `arms` or with `stages`. Each function raises a ValueError that names the pair."""

from __future__ import annotations

from math import isclose

from earl_spark.config.nuisances import Propensity
from earl_spark.config.rule import RuleSettings

_SEVERAL = "three or more arms"
# Chances may be written to two digits, as 0.33 is.
CHANCE_SLACK = 0.02


def check_rule_of_several(rule: RuleSettings) -> None:
    unfit = {
        "rule.method: value_search": rule.method == "value_search",
        f"rule.loss: {rule.loss}": rule.relaxed and rule.loss != "logistic",
        "rule.objective: paper": rule.objective == "paper",
        "rule.kernel": rule.kernel != "linear",
        **{f"rule.{name}": getattr(rule, name) for name in ("max_share", "l1_ratio", "max_terms", "permutations")},
    }
    for setting, is_set in unfit.items():
        if is_set:
            remedy = "Set rule.loss: logistic" if setting.startswith("rule.loss") else "Remove it"
            raise ValueError(f"the setting {setting} cannot go with {_SEVERAL}. {remedy}, or compare two arms")


def check_eligibility_of_several(never_treat: object, must_treat: object, usual_below: object, cost: object) -> None:
    if isinstance(never_treat, str):
        raise ValueError(f"with {_SEVERAL}, never_treat must say which it rules out, as in {{ARM: PREDICATE}}")
    if must_treat is not None:
        raise ValueError(f"the setting must_treat cannot go with {_SEVERAL}. Rule the others out in never_treat")
    if usual_below is not None:
        raise ValueError(f"the setting keep_usual_below cannot go with {_SEVERAL}. Use never_treat instead")
    if cost and not isinstance(cost, dict):
        raise ValueError(f"with {_SEVERAL}, treatment_cost must say whose it is, as in {{ARM: COST}}")


def check_known_chances(propensity: Propensity, arms: int) -> None:
    constant = propensity.constant
    if isinstance(constant, dict) and not isclose(sum(constant.values()), 1, abs_tol=CHANCE_SLACK):
        raise ValueError("the chances in propensity.constant must add up to 1")
    if arms <= 2:
        return
    if isinstance(constant, float) and not isclose(arms * constant, 1, abs_tol=2 * CHANCE_SLACK):
        raise ValueError(f"with {arms} arms, propensity.constant must be 1/{arms}, or by arm as in {{ARM: CHANCE}}")
    if isinstance(propensity.column, str):
        raise ValueError(f"with {_SEVERAL}, propensity.column must name one for each, as in {{ARM: COLUMN}}")
