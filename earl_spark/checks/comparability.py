"""Can the arms be compared? Overlap, balance, and the fit of the nuisance models, of one arm against the rest."""

from __future__ import annotations

from earl_spark.checks.base import critical_z, result
from earl_spark.config.settings import Settings
from earl_spark.core.inference.diagnostics import poor_overlap
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.features import term_names
from earl_spark.errors import listing
from earl_spark.results.checks import CheckResult
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.weights import Weights

# At least a fifth of the rows must have a preference score from 0.05 to 0.95. A narrower range would fail a guideline
# that leaves everyone a fair chance, though nobody an even one.
_FAIR_CHANCE, _LEAST_WITH_A_FAIR_CHANCE = 0.05, 0.2
# A preference beyond this is a near certainty.
_CERTAINTY = 0.01
# Past this share of the rows, poor overlap is warned of, and near certainty fails.
_MANY_ROWS = 0.1
# The usual mark for a standardized mean difference, and the standard errors that chance can explain in one term.
_IMBALANCE, _CHANCE_ERRORS = 0.1, 3.0
# Past this, a difference is large enough to mislead, even where chance could explain it.
_LARGE_IMBALANCE = 0.3
# By how much of a constant's held-out loss a model may be worse, before it warns and before it fails.
_SLIGHTLY_WORSE, _CLEARLY_WORSE = 0.05, 0.15


def check_overlap(cohort: Cohort, weights: Weights, arm: int, settings: Settings) -> CheckResult:
    sums = weights.evidence.by_arm[arm].sums
    bound = poor_overlap(cohort.encoding.arm_count)
    remedy = "Restrict the cohort to patients who could get either treatment, or for one decision set keep_usual_below."
    if settings.has_several_arms:
        remedy = "Restrict the cohort to patients who could get each treatment, or drop this one by filter and arms."
    comparable_share = cohort.share_outside_groups * (1.0 if cohort.reach is None else cohort.reach.share_of(arm))
    if sums.share_by_preference(_FAIR_CHANCE) * comparable_share < _LEAST_WITH_A_FAIR_CHANCE:
        cause = "under a fifth of the patients had a fair chance of either treatment"
    elif 1 - sums.share_by_preference(_CERTAINTY) > _MANY_ROWS:
        cause = "the treatment of over a tenth of the patients was all but certain"
    elif (share := sums.share_poor(bound)) > _MANY_ROWS:
        how_many = f"{share:.0%} of rows" if share * sums.rows >= MIN_REPORTABLE_COUNT else "Over a tenth of the rows"
        message = (
            f"POOR OVERLAP: {how_many} have a propensity outside {bound:g} to {1 - bound:g}. The data say "
            f"little about the other treatment for such patients, so the rule and its intervals may mislead. {remedy}"
        )
        return result("overlap", "warn", message)
    else:
        return result("overlap", "pass", "Enough patients could have got either treatment.")
    return result("overlap", "fail", f"POOR OVERLAP: {cause}. {remedy}")


def check_balance(cohort: Cohort, weights: Weights, arm: int, settings: Settings) -> CheckResult:
    """Among many terms some differ by chance, so only a difference that is significantly past the mark fails."""
    encoding, balance = cohort.encoding, weights.diagnostics_of(arm).balance
    names = term_names(encoding.features)
    errors = dict(
        zip(names, weights.evidence.by_arm[arm].sums.errors_of_differences()[encoding.design_column], strict=True)
    )
    gaps = {term: abs(gap.after) for term, gap in balance.items() if abs(gap.after) > _IMBALANCE}
    # Rounded, so that the last digits cannot change the order.
    widest_first = sorted(gaps, key=lambda term: -round(gaps[term], 6))
    critical = critical_z(0.05, len(balance) * len(weights.evidence.by_arm))
    failed = [term for term in widest_first if gaps[term] > _IMBALANCE + critical * errors[term]]
    terms = failed or [term for term in widest_first if gaps[term] > max(critical, _CHANCE_ERRORS) * errors[term]]
    column_of = {names[term]: column for column, span in encoding.spans.items() for term in span}
    if not terms and (large := [term for term in widest_first if gaps[term] > _LARGE_IMBALANCE]):
        message = (
            f"After weighting, the arms differ by up to {gaps[large[0]]:.2f} standard deviations in {listing(large)}, "
            "and the cohort is too small to tell whether that is chance. Use more patients."
        )
        return result("balance", "warn", message, [column_of[term] for term in large])
    if not terms:
        return result(
            "balance", "pass", "After weighting, no covariate differs between the arms by more than 0.1 and chance."
        )
    is_ours = settings.propensity.is_flexible
    remedy = "Restrict the cohort to where the arms overlap" if is_ours else "Check the propensity model, or use auto"
    message = f"The arms still differ after weighting in {listing(terms)}. {remedy}."
    return result("balance", "fail" if failed else "warn", message, [column_of[term] for term in terms])


def _aims_to_predict(cohort: Cohort, settings: Settings) -> bool:
    """The outcome model may aim at the least variance instead, or take on noise to adjust for thousands of codes."""
    model = settings.outcome_model
    has_code_effects = model.is_flexible and bool(cohort.encoding.long_lists_in(settings.covariates))
    return model.learner != "none" and model.objective == "fit" and not has_code_effects


def check_nuisance_fit(cohort: Cohort, weights: Weights, arm: int, settings: Settings) -> CheckResult:
    diagnostics = weights.diagnostics_of(arm)
    propensity = diagnostics.propensity_fit
    excess_losses = {"propensity": propensity.log_loss / propensity.log_loss_of_constant - 1}
    if _aims_to_predict(cohort, settings):
        excess_losses["outcome_model"] = -diagnostics.outcome_fit.r_squared
    worse = [name for name, excess in excess_losses.items() if excess > _SLIGHTLY_WORSE]
    if not worse:
        return result("nuisance_fit", "pass", "No nuisance model predicts worse than a constant.")
    worst = max(excess_losses.values())
    message = (
        f"On held-out rows, {' and '.join(worse)} did up to {worst:.0%} worse than a constant would. "
        "Use the learner auto or a simpler one, with fewer terms or a penalty. Check a propensity that you gave."
    )
    columns = [settings.treatment if name == "propensity" else settings.outcome for name in worse]
    return result("nuisance_fit", "fail" if worst > _CLEARLY_WORSE else "warn", message, columns)
