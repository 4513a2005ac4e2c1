"""The tables of who was studied, what happened, and who would get what, as text. They take a shareable summary."""

from __future__ import annotations

from earl_spark.core.inference.intervals import Estimate
from earl_spark.data.subgroups import MISSING_LABEL
from earl_spark.report.natural import PER, Units, event_in_words
from earl_spark.report.numbers import HIDDEN, count, decimals_for, interval, percent, rounded
from earl_spark.report.policies import arm_words, treatments
from earl_spark.report.tables import Table
from earl_spark.report.words import deaths_name
from earl_spark.results.groups import Ranking
from earl_spark.results.review import Characteristic, Moments, Review, Subgroup
from earl_spark.results.summary import Summary

FIFTH_NAMES = ("lowest", "second", "middle", "fourth", "highest")
# Of a column of yes or no, only the yes is shown.
_NO, _YES = ("0", "false"), ("1", "true")
_YES_OR_NO = [{no, yes} for no, yes in zip(_NO, _YES, strict=True)]
# A smaller difference, in standard deviations, hardly tells those who would get one treatment from the others.
_TELLING = 0.2
_NOBODY = "–"


def shown_characteristics(review: Review) -> list[tuple[str, Characteristic]]:
    """Each with its name."""
    labels: dict[str, set[str | None]] = {}
    for row in review.characteristics:
        labels.setdefault(row.covariate, set()).add(row.label)
    shown = []
    for row in review.characteristics:
        is_yes_or_no = row.kind == "label" and labels[row.covariate] - {MISSING_LABEL} in _YES_OR_NO
        if row.label is None:
            shown.append((f"{row.covariate}, mean (SD)", row))
        elif not (is_yes_or_no and row.label in _NO):
            shown.append(
                (row.covariate if is_yes_or_no and row.label in _YES else f"{row.covariate}: {row.label}", row)
            )
    return shown


def _cells(by_arm: list[Moments] | None, row: Characteristic, arms: int) -> list[str]:
    if not by_arm:
        return [HIDDEN for _ in range(arms)]
    if row.kind != "mean":
        return [_count_and_share(moments) for moments in by_arm]
    size = max(moments.sd or abs(moments.mean or 0) for moments in row.received or by_arm)
    return [_mean_and_deviation(moments, decimals_for(size, digits=3)) for moments in by_arm]


def _count_and_share(moments: Moments) -> str:
    if moments.mean is None:
        return _NOBODY
    return f"{moments.mean:.1%}" if moments.n is None else f"{moments.n:,} ({moments.mean:.1%})"


def _mean_and_deviation(moments: Moments, decimals: int) -> str:
    if moments.mean is None:
        return _NOBODY
    return rounded(moments.mean, decimals) + ("" if moments.sd is None else f" ({rounded(moments.sd, decimals)})")


def _difference(difference: float | None) -> str:
    return "" if difference is None else f"{abs(difference):.2f}"


def table_one(review: Review, summary: Summary) -> list[Table]:
    """Before weighting and after it: side by side for two arms, and as two tables for more."""
    names = list(arm_words(summary).values())
    before = [["patients", *(count(arm.n) for arm in review.outcomes), ""]]
    after = [["patients", *("" for _ in names), ""]]
    for name, row in shown_characteristics(review):
        before.append([name, *_cells(row.received, row, len(names)), _difference(row.difference_before)])
        after.append([name, *_cells(row.weighted, row, len(names)), _difference(row.difference_after)])
    if len(names) > 2:
        return [
            Table(["as observed", *names, "difference"], before),
            Table(["weighted", *names, "difference"], after[1:]),
        ]
    header = ["", *names, "difference", *(f"{name}, weighted" for name in names), "difference, weighted"]
    return [Table(header, [[*observed, *weighted[1:]] for observed, weighted in zip(before, after, strict=True)])]


def recommended(review: Review, summary: Summary, most_telling: int | None = None) -> Table | None:
    """With `most_telling`, only so many rows: those that differ most, and one for a covariate."""
    rows = [(name, row) for name, row in shown_characteristics(review) if row.recommended is not None]
    if most_telling is not None:
        by_covariate: dict[object, tuple[str, Characteristic]] = {}
        for name, row in sorted(rows, key=lambda each: -_spread(each[1])):
            if _spread(row) >= _TELLING:
                by_covariate.setdefault(name if row.kind == "flag" else row.covariate, (name, row))
        rows = list(by_covariate.values())[:most_telling]
    if not any(row.recommended for _, row in rows):
        return None
    names = [f"would get {name}" for name in arm_words(summary).values()]
    return Table(["", *names], [[name, *_cells(row.recommended, row, len(names))] for name, row in rows])


def _spread(row: Characteristic) -> float:
    """How far apart the means of those who would get each arm lie, in the largest of their deviations."""
    by_arm = [(each.mean, each.sd) for each in row.recommended or [] if each.mean is not None]
    deviations = [(sd or 0) if row.kind == "mean" else (mean * (1 - mean)) ** 0.5 for mean, sd in by_arm]
    means = [mean for mean, _ in by_arm]
    return (max(means) - min(means)) / max(*deviations, 1e-12) if len(means) > 1 else 0.0


def outcomes(review: Review, summary: Summary) -> Table:
    """As observed, with no adjustment."""
    question = summary.question
    columns = {"patients": [count(arm.n) for arm in review.outcomes]}
    if question.event is None and summary.data.n_unseen_outcomes != 0:
        columns["with a known outcome"] = [count(arm.n_seen) for arm in review.outcomes]
    if review.outcome_kind != "amount":
        columns[f"with {event_in_words(summary)}"] = [count(arm.events) for arm in review.outcomes]
    if all(arm.deaths for arm in review.outcomes):
        columns[deaths_name(summary)] = [count(arm.deaths.n) for arm in review.outcomes if arm.deaths]
    name, factor = f"mean {question.outcome_name or question.outcome}", 1
    if question.event is not None:
        name = f"mean {question.unit or 'time'} followed"
    elif review.outcome_kind == "risk":
        name, factor = f"per {PER:,}", PER
    columns[f"{name}, with the sample weights" if summary.settings["sample_weight"] else name] = _means(review, factor)
    rows = [list(row) for row in zip(arm_words(summary).values(), *columns.values(), strict=True)]
    return Table(["got", *columns], rows)


def _means(review: Review, factor: float) -> list[str]:
    means = [None if arm.mean is None else factor * arm.mean for arm in review.outcomes]
    decimals = decimals_for(max((abs(mean) for mean in means if mean is not None), default=0), digits=3)
    return [HIDDEN if mean is None else rounded(mean, decimals) for mean in means]


def fifths(ranking: Ranking, summary: Summary) -> Table:
    units = Units.of(summary)
    rows = [
        [name, percent(fifth.share), interval(units.scaled(fifth.benefit))]
        for name, fifth in zip(FIFTH_NAMES, ranking.fifths, strict=True)
        if fifth.benefit is not None
    ]
    return Table(["scores", "share of patients", "benefit (95% interval)"], rows)


def subgroups(review: Review, summary: Summary) -> Table | None:
    if not review.report_by:
        return None
    units, names = Units.of(summary), list(arm_words(summary).values())
    # Of two arms, the treated one's share tells both.
    arms = [1] if len(names) == 2 else range(len(names))
    has_effects = len(names) == 2 and not summary.has_several_stages
    header = ["", "patients", *(f"{verb} {names[arm]}" for arm in arms for verb in ("got", "would get"))]
    header += [
        "the rule's gain over today's care",
        *([f"benefit of {treatments(summary)[0]} (positive is better)"] if has_effects else []),
    ]
    rows = []
    for group in review.report_by:
        shares = [_share(by_arm, arm) for arm in arms for by_arm in (group.received, group.recommended)]
        estimates = [group.gain, *([_benefit(group, summary)] if has_effects else [])]
        rows.append(
            [
                f"{group.column}: {group.label}",
                count(group.n),
                *shares,
                *(interval(units.scaled(each)) for each in estimates),
            ]
        )
    return Table(header, rows)


def _share(by_arm: list[Moments] | None, arm: int) -> str:
    return percent(None if by_arm is None else by_arm[arm].mean)


def _benefit(group: Subgroup, summary: Summary) -> Estimate | None:
    """An effect has the outcome's own sign, and a benefit is positive where the treatment is better."""
    return group.effect if group.effect is None or summary.question.better == "higher" else -group.effect
