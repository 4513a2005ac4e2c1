"""From the `propensity` and `outcome_model` settings to learners of the core."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from inspect import Parameter, signature
from typing import Any

from earl_spark.config.settings import Nuisance, OutcomeModel, Settings
from earl_spark.core.nuisance.base import Constant, Learner
from earl_spark.core.nuisance.estimator import Estimator, gives_probabilities
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.glm import Glm
from earl_spark.data.eligibility import flag_name
from earl_spark.data.encoding import Encoding
from earl_spark.data.terms import parse_terms
from earl_spark.errors import InputError

_MAX_GLM_TERMS = 4000


def nuisance_columns(settings: Settings) -> tuple[str, ...]:
    """Predictions must be right within each subpopulation, and among the eligible, so both are adjusted for."""
    flags = [flag_name(name) for name in ("must_treat", "never_treat") if getattr(settings, name) is not None]
    return tuple(dict.fromkeys([*settings.covariates, *settings.by, *flags]))


def choose_learners(settings: Settings, encoding: Encoding, binary: bool) -> dict[str, Learner | Constant]:
    """What is to be fitted, or is constant. A propensity that is a column has no entry."""
    learners: dict[str, Learner | Constant] = {}
    if settings.propensity.constant is not None:
        learners["propensity"] = Constant((settings.propensity.constant,))
    elif settings.propensity.column is None:
        learners["propensity"] = _learner("propensity", settings.propensity, settings, encoding, True)
    if settings.outcome_model.learner == "none":
        return learners | {"outcome_model": Constant((0.0, 0.0))}
    return learners | {"outcome_model": _learner("outcome_model", settings.outcome_model, settings, encoding, binary)}


def _learner(name: str, chosen: Nuisance, settings: Settings, encoding: Encoding, binary: bool) -> Learner:
    arms = 2 if isinstance(chosen, OutcomeModel) else 1
    if chosen.learner in ("auto", "boosting"):
        return Flexible(chosen.learner == "auto", arms, settings.sign if arms == 2 else 1.0, settings.seed)
    estimator = None if chosen.learner in ("linear", "logistic") else _estimator(name, chosen, settings)
    if not binary and (chosen.learner == "logistic" or gives_probabilities(estimator)):
        raise InputError(
            f"{name} is a classifier, but {settings.outcome!r} is not 0 or 1. Choose a regression learner."
        )
    if estimator is not None:
        return Estimator(estimator, arms, settings.seed)

    columns = nuisance_columns(settings)
    main, modifiers = columns if chosen.terms is None else chosen.terms, None
    if isinstance(chosen, OutcomeModel):
        modifiers = main if chosen.treatment_terms is None else chosen.treatment_terms
    link = "identity" if chosen.learner == "linear" else "logit"
    return glm(name, link, encoding, columns, main, modifiers, chosen.penalty)


def glm(
    name: str,
    link: str,
    encoding: Encoding,
    columns: Sequence[str],
    main: Sequence[str],
    modifiers: Sequence[str] | None,
    penalty: float,
) -> Glm:
    """A model on the design columns `encoding.slots_of(columns)`. `modifiers` are multiplied by the treatment."""
    terms = parse_terms(main, columns, encoding, f"{name}.terms")
    inner = () if modifiers is None else parse_terms(modifiers, columns, encoding, f"{name}.treatment_terms")
    if len(terms) + len(inner) > _MAX_GLM_TERMS:
        raise InputError(f"The model for {name} has over {_MAX_GLM_TERMS:,} terms. Give it fewer terms or covariates.")
    return Glm(
        link, terms, inner, encoding.by_slot(encoding.center / encoding.unit)[encoding.slots_of(columns)], penalty
    )


def _estimator(name: str, chosen: Nuisance, settings: Settings) -> Any:
    from sklearn.base import is_classifier

    estimator = _imported(name, chosen) if isinstance(chosen.learner, str) else chosen.learner
    if isinstance(estimator, type):
        raise InputError(f"{name}.learner is a class. Give an instance: {estimator.__name__}().")
    if is_classifier(estimator) and not gives_probabilities(estimator):
        raise InputError(f"{name}.learner gives labels, not probabilities. Wrap it in CalibratedClassifierCV.")
    last = estimator
    while hasattr(last, "steps"):
        last = last.steps[-1][1]
    arguments = signature(last.fit).parameters.values()
    if settings.sample_weight and not any(
        a.name == "sample_weight" or a.kind == Parameter.VAR_KEYWORD for a in arguments
    ):
        raise InputError(f"{name}.learner takes no sample weights. Choose one that does, or remove sample_weight.")
    return estimator


def _imported(name: str, chosen: Nuisance) -> Any:
    module, _, attribute = chosen.learner.rpartition(".")
    try:
        found = getattr(import_module(module), attribute)
        if isinstance(found, type) and hasattr(found, "get_params") and hasattr(found, "fit"):
            return found(**chosen.params)
        cause = "it is not a scikit-learn estimator"
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        cause = str(error)
    raise InputError(f"Cannot make {name}.learner {chosen.learner!r}: {cause}. Check its name and params.")
