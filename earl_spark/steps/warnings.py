"""The warnings that a run's results call for. They leave the lake, so none gives a count from 1 to 10."""

from __future__ import annotations

from collections.abc import Iterator

from earl_spark.config.settings import Settings
from earl_spark.data.counts import MIN_REPORTABLE_COUNT, counted, is_small
from earl_spark.data.eligibility import flag_name, unknown_eligibility
from earl_spark.errors import Problem, listing, sole
from earl_spark.results.groups import Group
from earl_spark.results.summary import Summary
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.inference import MAX_PERMUTED_ROWS
from earl_spark.steps.weights import Weights

_FEW_CLUSTERS = 40
_MANY_CLIPPED = 0.2
_CAP_SLACK = 1e-3
_MOST_PLACES = 0.9


def weight_warnings(cohort: Cohort, weights: Weights, settings: Settings) -> Iterator[Problem]:
    diagnostics = weights.diagnostics
    if diagnostics.n_clipped:
        clip = cohort.clip(settings)
        message = f"Propensities were clipped to [{clip:g}, {1 - clip:g}] in {counted(diagnostics.n_clipped)} rows."
        if diagnostics.n_clipped > _MANY_CLIPPED * weights.evidence.rows:
            message += " With so many, the intervals are too narrow. Lower clip, or restrict the cohort."
            yield Problem("many_clipped", None, message)
        else:
            yield Problem("clipped", None, message)
    if cohort.units < _FEW_CLUSTERS:
        message = f"With under {_FEW_CLUSTERS} independent patients or clusters, the intervals are rough."
        yield Problem("few_clusters", settings.cluster or settings.id, message)
    if unknown := weights.reasons["never_treat_unknown"]:
        yield unknown_eligibility(counted(unknown))
    for condition in cohort.encoding.roles.conditions:
        if not cohort.profile.numbers[flag_name(condition.setting)].high:
            message = f"{condition.setting} applies to no row. If it should, check its labels and units."
            yield Problem("applies_to_nobody", sole(list(condition.columns)), message)
    if settings.splitting == "none":
        message = "With splitting: none the nuisances saw every row, so flexible learners make intervals too narrow."
        yield Problem("no_splitting", None, message)


def rule_warnings(summary: Summary, settings: Settings) -> Iterator[Problem]:
    rule = settings.rule
    trainings = [group.training for group in summary.groups if group.training is not None]
    if fallbacks := sum(training.fallback for training in trainings):
        message = (
            f"{fallbacks:,} of {len(summary.subpopulations):,} subpopulations are too thin for a rule of their own, "
            "and get the whole population's."
        )
        yield Problem("fallback", None, message)
    if unconverged := sum(not training.converged and not training.fallback for training in trainings):
        remedy = "Raise the smallest of rule.lambdas" if rule.relaxed else "Use fewer rule_covariates"
        message = f"The solver stopped short of the optimum for {unconverged:,} of the rules. {remedy}."
        yield Problem("not_converged", None, message)
    if rare := _rare_terms(summary):
        message = (
            f"What the rule adds for {listing(rare)} rests on under {MIN_REPORTABLE_COUNT} patients, and can be "
            "far off. Leave so rare a flag out of rule_covariates, and fill in so few missing values."
        )
        yield Problem("rare_terms", None, message)
    share_treated = summary.delivered.share_treated or 0
    if rule.max_share is not None and share_treated > rule.max_share + _CAP_SLACK:
        message = (
            f"The rule treats {share_treated:.0%} of the cohort, above max_share: patients who must be treated, or "
            "subpopulations with no rule of their own, take more places than there are."
        )
        yield Problem("over_cap", None, message)
    if rule.max_share is not None and any(_leaves_places_empty(group, rule.max_share) for group in summary.groups):
        message = (
            "Places under max_share stay empty although patients would gain, since those tied at the cut are all left "
            "untreated. Add rule_covariates that tell them apart."
        )
        yield Problem("tied_at_cap", None, message)
    if rule.permutations and summary.data.n > MAX_PERMUTED_ROWS:
        yield Problem("sampled", None, f"The p-values come from a sample of about {MAX_PERMUTED_ROWS:,} rows.")


def _rare_terms(summary: Summary) -> list[str]:
    """The indicators of a linear rule that few have, and yet move the score by as much as its strongest term does."""
    whole = summary.whole
    coefficients = None if whole.training is None else whole.training.rule.coefficients
    if not coefficients or whole.evaluation.gives_only is not None:
        return []
    strongest = max((abs(coefficients[term]) * scale.sd for term, scale in summary.terms.items()), default=0)
    # An indicator's variance is about the share of rows in its rarer state.
    rare = [term for term, scale in summary.terms.items() if scale.indicator and is_small(scale.sd**2 * summary.data.n)]
    return [term for term in rare if abs(coefficients[term]) > strongest]


def _leaves_places_empty(group: Group, max_share: float) -> bool:
    """A price above 0 says that more patients would gain than there are places."""
    if group.training is None or group.training.fallback or group.cap is None or not group.cap.price:
        return False
    share_treated = group.evaluation.share_treated
    return share_treated is not None and share_treated < _MOST_PLACES * max_share
