"""From a `learner` that is an estimator, or the import path of one, to a learner of the core."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from inspect import signature

from earl_spark.config.nuisances import Nuisance, OutcomeModel
from earl_spark.config.settings import Settings
from earl_spark.core.nuisance.estimators.learner import Caller, Estimator
from earl_spark.core.nuisance.estimators.parts import (
    SklearnEstimator,
    gives_only_labels,
    is_classifier,
    last_step,
    predictor_without_weights,
)
from earl_spark.core.nuisance.estimators.portable import Portable
from earl_spark.errors import InputError
from earl_spark.steps.named_columns import NamedColumns

# scikit-learn hides these until a module is imported, which a settings file cannot do.
_EXPERIMENTAL = {
    "HalvingGridSearchCV": "enable_halving_search_cv",
    "HalvingRandomSearchCV": "enable_halving_search_cv",
    "IterativeImputer": "enable_iterative_imputer",
}


def make_estimator(
    setting: str,
    chosen: Nuisance,
    settings: Settings,
    named: NamedColumns | None,
    outputs: int,
    is_binary: bool,
    classes: int | None,
) -> Estimator:
    """Refuses one that cannot do what the settings ask. Without `named` columns, it gets a sparse matrix."""
    estimator = _imported(setting, chosen.learner, chosen.params) if isinstance(chosen.learner, str) else chosen.learner
    if isinstance(estimator, type):
        raise InputError(f"{setting}.learner is a class. Give an instance: {estimator.__name__}().", code="bad_learner")
    name = Caller(f"The learner of {setting}, {type(estimator).__name__},").guarded(
        "be set up", lambda: _name_of(estimator)
    )
    caller = Caller(f"The learner of {setting}, {name},", named, is_sparse=named is None)
    if fault := caller.guarded("be set up", lambda: _fault(estimator, chosen, settings, is_binary)):
        raise InputError(f"{caller.name} {fault}.", code="bad_learner")
    if classes and not (is_classifier(estimator) or hasattr(estimator, "predict_proba")):
        raise InputError(f"{caller.name} cannot tell {classes} arms apart. Choose a classifier.", code="bad_learner")
    return Estimator(Portable(estimator), outputs, settings.seed, caller, classes)


def _name_of(estimator: SklearnEstimator) -> str:
    name = type(estimator).__name__
    steps = getattr(estimator, "steps", [])
    if not isinstance(steps, list | tuple) or not all(
        isinstance(step, list | tuple) and len(step) == 2 for step in steps
    ):
        raise TypeError("its steps must be a list of pairs, each a name and an estimator")
    last = last_step(estimator)
    return name if last is estimator else f"a {name} that ends in {type(last).__name__}"


def _fault(estimator: SklearnEstimator, chosen: Nuisance, settings: Settings, is_binary: bool) -> str | None:
    from sklearn.base import clone

    # Each fold fits a copy, so one that cannot be copied fails here, before the long work.
    clone(estimator)
    # An unfitted stack hides the method that its class has, and a wrapper may have one that its class lacks.
    predicts = any(hasattr(each, way) for each in (estimator, type(estimator)) for way in ("predict", "predict_proba"))
    if not (predicts and hasattr(estimator, "fit")):
        return "does not predict. Choose a regressor or a classifier"
    if not is_binary and (is_classifier(estimator) or hasattr(estimator, "predict_proba")):
        return f"is a classifier, but {settings.outcome!r} is not 0 or 1. Choose a regression learner"
    if gives_only_labels(estimator):
        return "gives labels, not probabilities. Wrap it in CalibratedClassifierCV"
    has_objective = isinstance(chosen, OutcomeModel) and chosen.objective != "fit"
    if (settings.sample_weight or has_objective) and (lacking := predictor_without_weights(estimator)) is not None:
        where = "" if lacking is estimator else f" in its {type(lacking).__name__}"
        setting = "sample_weight" if settings.sample_weight else "objective"
        return f"takes no sample weights{where}. Choose one that does, or remove {setting}"
    return None


def _imported(setting: str, path: str, params: object) -> SklearnEstimator:
    module, _, attribute = path.rpartition(".")
    arguments = _with_parts(setting, params)
    try:
        if attribute in _EXPERIMENTAL:
            import_module(f"sklearn.experimental.{_EXPERIMENTAL[attribute]}")
        named = getattr(import_module(module), attribute)
        if isinstance(named, type) and (hasattr(named, "get_params") or hasattr(named, "get_n_splits")):
            return named(**_with_tuples(arguments, named))
        cause = "it is not a scikit-learn estimator"
    except Exception as error:  # Importing runs the library's own code.
        cause = str(error)
    raise InputError(f"Cannot make {setting}.learner {path!r}: {cause}. Check its name and params.", code="bad_learner")


def _with_tuples(arguments: object, named: type) -> dict[str, object]:
    """YAML has only lists, and some parameters, such as feature_range, must be tuples."""
    if not isinstance(arguments, Mapping):
        raise TypeError("params must be lines of the form `name: value`")
    wants_tuple = {name for name, each in signature(named).parameters.items() if isinstance(each.default, tuple)}
    return {
        name: tuple(value) if name in wants_tuple and isinstance(value, list) else value
        for name, value in arguments.items()
    }


def _with_parts(setting: str, value: object) -> object:
    """A parameter may hold estimators or splitters, each written as {learner: path, params: {...}}."""
    if isinstance(value, Mapping):
        if isinstance(value.get("learner"), str) and set(value) <= {"learner", "params"}:
            return _imported(setting, value["learner"], value.get("params") or {})
        return {key: _with_parts(setting, item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    items = [_with_parts(setting, item) for item in value]
    # YAML has no tuples, and scikit-learn wants one for a name and its step.
    is_named_step = len(items) in (2, 3) and isinstance(items[0], str) and hasattr(items[1], "fit")
    return tuple(items) if is_named_step and items[0] not in ("passthrough", "drop") else items
