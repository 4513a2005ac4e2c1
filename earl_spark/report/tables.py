"""The tables that the terminal and the report share, as text. They take a shareable summary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from earl_spark.core.inference.diagnostics import poor_overlap
from earl_spark.data.counts import MIN_REPORTABLE_COUNT, counted
from earl_spark.report.natural import Units
from earl_spark.report.numbers import count, interval, p_value, percent
from earl_spark.report.policies import (
    alternatives,
    arm_words,
    best_alike,
    gains_of,
    is_of_two_arms,
    robustness_by_name,
    treatments,
    values_of,
)
from earl_spark.report.words import (
    FORM_NAMES,
    finding,
    group_name,
    outcome_name,
    stage_title,
)
from earl_spark.results.checks import CheckResult, NegativeControl
from earl_spark.results.cohorts import CohortAccount
from earl_spark.results.commands import AgainstChampion, Comparison
from earl_spark.results.groups import Evaluation, Group
from earl_spark.results.summary import Summary


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]

    def first(self, limit: int) -> Table:
        """At most this many rows, and then one that says how many more there are."""
        if len(self.rows) <= limit:
            return self
        more = [f"and {len(self.rows) - limit:,} more in summary.json", *("" for _ in self.header[1:])]
        return Table(self.header, [*self.rows[:limit], more])


def values(evaluation: Evaluation, summary: Summary) -> Table:
    units = Units.of(summary)
    by_policy, gains = values_of(evaluation), gains_of(evaluation)
    rows = []
    for policy, name in alternatives(evaluation, summary).items():
        value = interval(units.scaled(by_policy[policy])) if policy in by_policy else ""
        gain = interval(units.scaled(gains[policy])) if policy in gains else ""
        rows.append([name, value, gain])
    title = f"{outcome_name(summary)} ({summary.question.better} is better)"
    mean = "mean" if units.factor == 1 else f"per {units.factor:,}"
    return Table([title, f"{mean} (95% interval)", "the rule's gain over it"], rows)


def arms(summary: Summary) -> Table | None:
    """None unless there are several."""
    if summary.diagnostics.arms is None or not summary.groups:
        return None
    reference, *_ = names = list(arm_words(summary).values())
    rows = []
    for name, arm, view in zip(names, summary.whole.evaluation.arms or [], summary.diagnostics.arms, strict=True):
        rows.append(
            [
                name,
                count(arm.n),
                "" if name == reference else interval(Units.of(summary).scaled(arm.effect)),
                percent(view.diagnostics.overlap.share_poor),
                f"{view.diagnostics.effective_sample_size['treated']:,.0f}",
                f"{view.diagnostics.largest_imbalance.after:.2f}",
            ]
        )
    return Table(["arm", "got it", f"effect against {reference}", "poor overlap", "effective size", "imbalance"], rows)


def stages(summary: Summary) -> Table:
    rows = [
        [
            stage_title(stage),
            count(stage.n),
            percent(stage.diagnostics.overlap.share_poor),
            f"{min(stage.diagnostics.effective_sample_size.values()):,.0f}",
            count(None if stage.followers is None else round(stage.followers)),
        ]
        for stage in summary.stages or []
    ]
    return Table(["decision", "faced by", "poor overlap", "effective size: least arm", "effective followers"], rows)


def forms(group: Group, summary: Summary) -> Table | None:
    """None unless the rule was chosen among several forms."""
    gains = group.evaluation.forms or {}
    if len(gains) < 2 or group.training is None:
        return None
    units = Units.of(summary)
    rows = [
        [
            f"{form}: {FORM_NAMES[form]}",
            interval(units.scaled(gain)),
            "chosen" if form == group.training.rule.form else "",
        ]
        for form, gain in gains.items()
    ]
    baseline = "treat_none" if is_of_two_arms(group.evaluation) else "observed"
    return Table(["form", f"gain over {alternatives(group.evaluation, summary)[baseline]}", ""], rows)


def switches(counts: dict[str, dict[str, int]], summary: Summary) -> Table:
    """`counts` is an evaluation's `recommended_by_observed`."""
    if summary.data.arms is None:
        labels = dict(zip(("control", "treated"), arm_words(summary).values(), strict=True))
    else:
        labels = {str(label): name for label, name in arm_words(summary).items()}
    rows = [[f"got {label}", *(count(counts[got][arm]) for arm in labels)] for got, label in labels.items()]
    return Table(["patients who", *(f"would get {label}" for label in labels.values())], rows)


def eligibility(reasons: dict[str, int | None]) -> Table:
    rows = [[reason.replace("_", " "), count(patients)] for reason, patients in reasons.items() if patients != 0]
    return Table(["decided by", "patients"], rows)


def attrition(account: CohortAccount, in_words: Callable[[int], str] = count) -> Table:
    arms = list(account.attrition[0].counts)
    rows = [
        [step.step, *(count(None) if people is None else in_words(people) for people in step.counts.values())]
        for step in account.attrition
    ]
    return Table(["people who are left", *arms], rows)


def dirt(account: CohortAccount) -> Table | None:
    """None if the tables had no flaw."""
    rows = [
        [flaw.what, f"under {MIN_REPORTABLE_COUNT}" if flaw.count is None else counted(flaw.count), flaw.reading]
        for flaw in account.dirt
        if flaw.count != 0
    ]
    return Table(["in the tables", "how many", "how they were read"], rows) if rows else None


def subpopulations(summary: Summary) -> Table:
    has_share = is_of_two_arms(summary.whole.evaluation)
    rows = []
    for group in sorted(summary.subpopulations, key=lambda group: -(group.n or 0)):
        _, gain = best_alike(group.evaluation) or (None, None)
        share = [percent(group.evaluation.share_treated)] if has_share else []
        rows.append(
            [group_name(group), count(group.n), *share, interval(Units.of(summary).scaled(gain)), finding(group)]
        )
    of_share = [f"would get {treatments(summary)[0]}"] if has_share else []
    return Table(["subpopulation", "rows", *of_share, "gain over treating alike", "finding"], rows)


def diagnostics(summary: Summary, with_rows: bool = True) -> Table:
    diagnostics = summary.diagnostics
    sizes = diagnostics.effective_sample_size
    imbalance = diagnostics.largest_imbalance
    bound = poor_overlap(len(sizes))
    if summary.data.arms is None:
        sizes = {arm: sizes[arm] for arm in ("treated", "control")}
    figures = {
        f"propensity below {bound:g} or above {1 - bound:g}; clipped": (
            f"{percent(diagnostics.overlap.share_poor)}; {percent(diagnostics.share_clipped)}"
        ),
        f"effective sample size: {'; '.join(sizes)}": "; ".join(f"{size:,.0f}" for size in sizes.values()),
        "largest imbalance: before weighting; after": f"{imbalance.before:.2f}; {imbalance.after:.2f}",
        "propensity AUC; outcome R²": f"{diagnostics.propensity_fit.auc:.2f}; {diagnostics.outcome_fit.r_squared:.2f}",
    }
    return Table(
        ["diagnostic", f"{summary.data.n:,} rows" if with_rows else ""],
        [[name, figure] for name, figure in figures.items()],
    )


def checks(results: list[CheckResult]) -> Table:
    rows = [[check.code, "waived" if check.waived else check.status, check.message] for check in results]
    return Table(["check", "result", ""], rows)


def negative_controls(controls: list[NegativeControl]) -> Table:
    rows = [
        [control.outcome if control.arm is None else f"{control.outcome}, for {control.arm}", interval(control.ate)]
        for control in controls
    ]
    return Table(["negative control", "average effect (95% interval)"], rows)


def sensitivity(evaluation: Evaluation, summary: Summary) -> Table | None:
    estimates = robustness_by_name(evaluation, summary)
    if not estimates:
        return None
    rows = [
        [name, f"{robustness.robustness_value:.1%}", "" if robustness.e_value is None else f"{robustness.e_value:.2f}"]
        for name, robustness in estimates.items()
    ]
    for measured in summary.diagnostics.strongest_covariates or []:
        rows.append([f"for comparison, the strength of {measured.covariate}", f"{measured.strength:.1%}", ""])
    if all(robustness.e_value is None for robustness in estimates.values()):
        return Table(["", "robustness value"], [row[:2] for row in rows])
    return Table(["", "robustness value", "E-value"], rows)


def drift(against: AgainstChampion) -> Table:
    rows = [[term, f"{gap:+.2f}"] for term, gap in against.drift.items()]
    return Table(["drift since the champion's cohort", "standard deviations"], rows)


def comparison(compared: Comparison, whole: Group) -> list[Table]:
    """Methods are numbered from 1, and care as observed comes last."""
    names = [f"{number} {name}" for number, name in enumerate(compared.agreement.names, 1)]
    fitted = {str(number): method.fitted for number, method in enumerate(compared.methods, 1)}
    tables = [_method_values(compared, names, whole), _agreement(compared, names)]
    if linear := {number: rule.coefficients for number, rule in fitted.items() if rule.coefficients is not None}:
        terms = list(next(iter(linear.values())))
        rows = [[term, *(f"{of_method[term]:+.3g}" for of_method in linear.values())] for term in terms]
        tables.append(Table(["coefficients", *linear], rows))
    if tested := {number: rule.p_values for number, rule in fitted.items() if rule.p_values is not None}:
        terms = list(next(iter(tested.values())))
        rows = [[term, *(p_value(of_method[term]) for of_method in tested.values())] for term in terms]
        tables.append(Table(["p-values", *tested], rows))
    return tables


def _method_values(compared: Comparison, names: list[str], whole: Group) -> Table:
    first = compared.methods[0].name
    gains_of_first = {pair.second: interval(pair.gain) for pair in compared.differences if pair.first == first}
    *method_names, observed_name = names
    rows = [
        [
            name,
            interval(method.evaluation.aipw.value["rule"]),
            interval(method.evaluation.ipw.value["rule"]),
            count(method.n_recommended),
            gains_of_first.get(method.name, ""),
        ]
        for name, method in zip(method_names, compared.methods, strict=True)
    ]
    observed = interval(whole.evaluation.aipw.value["observed"])
    rows.append([observed_name, observed, observed, count(whole.n_treated), ""])
    header = ["method", "held-out value", "by normalized IPW", "treats", "gain of 1 over it"]
    shown = [index for index, name in enumerate(header) if name != "treats" or is_of_two_arms(whole.evaluation)]
    return Table([header[index] for index in shown], [[row[index] for index in shown] for row in rows])


def _agreement(compared: Comparison, names: list[str]) -> Table:
    rows = [
        [name, *("·" if share is None else percent(share) for share in shares)]
        for name, shares in zip(names, compared.agreement.matrix, strict=True)
    ]
    return Table(["agreement", *(str(number) for number in range(1, len(names) + 1))], rows)
