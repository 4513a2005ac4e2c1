"""The rule forms, by the name that `rule.form` and rule.json give them."""

from __future__ import annotations

from earl_spark.config.rule import LINEAR
from earl_spark.errors import InputError, listing
from earl_spark.rules.forms.base import Form
from earl_spark.rules.forms.linear import LinearFunction
from earl_spark.rules.forms.linear_learner import make_linear_learner

FORMS = {LINEAR: Form(LinearFunction, make_linear_learner)}


def form_named(name: str) -> Form:
    if name not in FORMS:
        raise InputError(f"There is no rule.form {name!r}. Choose from {listing(FORMS)}.", code="bad_setting")
    return FORMS[name]
