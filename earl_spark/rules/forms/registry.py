"""The rule forms, by the name that `rule.form` and rule.json give them, and those among which `auto` chooses."""

from __future__ import annotations

from earl_spark.config.rule import AUTO, BOOSTED, LINEAR, RISK, TREE
from earl_spark.errors import InputError, listing
from earl_spark.rules.forms.base import Form, LearningTask, RuleLearner
from earl_spark.rules.forms.boosted import BoostedFunction
from earl_spark.rules.forms.branching_learners import make_boosted_learner, make_tree_learner
from earl_spark.rules.forms.by_arm_learners import ArmByArm, Jointly
from earl_spark.rules.forms.linear import LinearFunction
from earl_spark.rules.forms.linear_learner import make_linear_learner
from earl_spark.rules.forms.risk import RiskFunction
from earl_spark.rules.forms.risk_learner import make_risk_learner
from earl_spark.rules.forms.short_learner import ShortLearner
from earl_spark.rules.forms.tree import TreeFunction

FORMS = {
    RISK: Form(RiskFunction, make_risk_learner, takes_arms=True),
    LINEAR: Form(LinearFunction, make_linear_learner, takes_arms=True),
    TREE: Form(TreeFunction, make_tree_learner, takes_arms=True),
    BOOSTED: Form(BoostedFunction, make_boosted_learner),
}
CONSTANT, SHORT = "constant", "short"
_SHORT_TERMS = 5


def check_form(name: str) -> None:
    if name != AUTO and name not in FORMS:
        raise InputError(f"There is no rule.form {name!r}. Choose from {listing([*FORMS, AUTO])}.", code="bad_setting")


def candidate_learners(task: LearningTask) -> dict[str, RuleLearner]:
    """The task's form alone or, for `auto`, several, the simplest first."""
    learners = _learners(task)
    if task.arms == 2:
        return learners
    return {
        name: (Jointly if name in FORMS and FORMS[name].takes_arms else ArmByArm)(learner, task.arms)
        for name, learner in learners.items()
    }


def _learners(task: LearningTask) -> dict[str, RuleLearner]:
    name = task.settings.form
    check_form(name)
    if name != AUTO:
        return {name: FORMS[name].make_learner(task)}
    plainest = {CONSTANT: ShortLearner(task.folds, most_terms=0), SHORT: ShortLearner(task.folds, _SHORT_TERMS)}
    return {name: plainest.get(name) or FORMS[name].make_learner(task) for name in _candidates(task)}


def _candidates(task: LearningTask) -> list[str]:
    """The presumed form comes first. Under one relative effect all gain or all lose, unless treating has a price."""
    rule = task.settings
    is_capped = rule.max_share is not None
    first = [RISK, CONSTANT] if task.has_costs or is_capped else [CONSTANT, RISK]
    if task.risk_scale.link == "identity" or rule.method != "earl":
        first = [CONSTANT]
    # A tree gives places only to whole leaves, and so leaves some empty.
    return [*first, SHORT, LINEAR, *([] if is_capped else [TREE]), BOOSTED]
