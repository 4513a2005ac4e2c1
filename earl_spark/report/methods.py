"""The trial that a run emulates, and its analysis, in words from the settings."""

from __future__ import annotations

from collections.abc import Mapping

from earl_spark.config.code_lists import CodeList
from earl_spark.config.cohort import CohortSettings
from earl_spark.report.natural import event_in_words
from earl_spark.report.policies import arm_words
from earl_spark.report.tables import Table
from earl_spark.report.trust import is_randomized
from earl_spark.report.words import FORM_NAMES, deaths_name, eligibility_sentences, listed, span_in_words, stage_title
from earl_spark.results.record import JsonDict
from earl_spark.results.summary import Summary

_METHODS = {
    "earl": "efficient augmentation and relaxation learning (EARL; Zhao, Laber, Ning, Saha and Sands 2019)",
    "owl": "outcome-weighted learning",
    "q_learning": "Q-learning",
    "value_search": "a direct search for the highest value",
}
_NOT_KNOWN = "The table was made elsewhere, so the run cannot tell. Its maker should confirm that "


def protocol(summary: Summary) -> Table:
    cohort = _cohort_settings(summary)
    decisions = [summary.of_stage(stage) for stage in summary.stages or []] if summary.has_several_stages else [summary]
    titles = [f"{stage_title(stage)}. " for stage in summary.stages or []] if summary.has_several_stages else [""]
    by_decision = list(zip(titles, decisions, strict=True))
    parts = {
        "Eligibility": _eligibility(summary, cohort),
        "Strategies": [
            *(
                title + " ".join([_treatments(each, cohort), *eligibility_sentences(each)])
                for title, each in by_decision
            ),
            _strategies(summary),
        ],
        "Assignment": [title + _assignment(each) for title, each in by_decision],
        "Time zero": _time_zero(cohort),
        "Follow-up": _follow_up(summary, cohort),
        "Outcome": _outcome(summary, cohort),
        "Contrast": _contrast(summary, cohort),
        "Analysis": [*(title + _analysis(each) for title, each in by_decision), *_inference(summary)],
    }
    return Table(["part of the trial", "how it was emulated"], [[name, " ".join(text)] for name, text in parts.items()])


def _cohort_settings(summary: Summary) -> CohortSettings | None:
    """A summary keeps no way to reach the tables, so these settings have none."""
    described = summary.settings.get("cohort")
    if described is None:
        return None
    names = CohortSettings.model_fields.keys() - {"tables", "follow_up"}
    # Validation refuses a setting that is given where it has no use, and a summary spells out every default.
    given = {name: value for name, value in described.items() if name in names}
    settings = CohortSettings.model_validate(given | {"tables": {"omop": "unused"}})
    return settings.model_copy(update={"follow_up": settings.follow_up.model_copy(update=described["follow_up"])})


def _codes(codes: CodeList) -> str:
    return " or ".join(f"{domain} {listed(of_domain)}" for domain, of_domain in codes.by_domain.items())


def _eligibility(summary: Summary, cohort: CohortSettings | None) -> list[str]:
    settings = summary.settings
    sentences = ["Every row of the table counts as one eligible patient."]
    if cohort is not None and summary.cohort is not None:
        criteria = [step.step for step in summary.cohort.attrition[1:]]
        sentences = [f"New users of the treatments, with these criteria: {'; '.join(criteria)}."]
    if settings["filter"]:
        sentences.append(f"Only those where {settings['filter']} are kept.")
    if settings["missing"] == "drop":
        sentences.append("Those who lack a covariate are left out.")
    return sentences


def _treatments(decision: Summary, cohort: CohortSettings | None) -> str:
    if cohort is None:
        return f"The treatments are {', '.join(arm_words(decision).values())}."
    arms = [f"{arm} ({_codes(codes)})" for arm, codes in cohort.arms.items()]
    return f"The treatments are to start {', or '.join(arms)}."


def _strategies(summary: Summary) -> str:
    alike = "each fixed sequence of treatments" if summary.has_several_stages else "each treatment for everyone"
    if summary.eligibility or any(stage.eligibility for stage in summary.stages or []):
        alike += " who may have it" if not summary.has_several_stages else ", where allowed"
    cap = summary.question.max_share
    limit = "" if cap is None else f" The rule may treat at most {100 * cap:g}% of patients."
    return f"Following the rule is compared with {alike}, and with care as it was given.{limit}"


def _assignment(decision: Summary) -> str:
    if is_randomized(decision):
        return "At random, with a known chance of each treatment."
    if decision.settings["propensity"]["column"] is not None:
        return "By chances that the table gives for each patient."
    covariates = list(dict.fromkeys([*decision.question.covariates, *decision.settings["by"]]))
    return f"Taken to be as good as random among patients who are alike in {listed(covariates)}."


def _time_zero(cohort: CohortSettings | None) -> list[str]:
    if cohort is None:
        return [f"{_NOT_KNOWN}eligibility, the covariates and follow-up all date from the choice of treatment."]
    sentences = [
        "The day of the first exposure that was not reversed.",
        f"The covariates come from the {cohort.features.lookback_days:,} days before it, or their own window.",
    ]
    if not (start_day := cohort.follow_up.start_day):
        return [*sentences, "Follow-up starts on that day."]
    start = "the next day" if start_day == 1 else f"{start_day:,} days later"
    return [*sentences, f"That day's diagnoses are covariates too, and follow-up starts {start}."]


def _follow_up(summary: Summary, cohort: CohortSettings | None) -> list[str]:
    question = summary.question
    sentences = []
    if cohort is not None and cohort.total is not None:
        sentences.append(f"For {cohort.total.days:,} days, or until enrollment or the data end.")
    elif cohort is not None:
        follow_up = cohort.follow_up
        limit = "" if follow_up.days is None else f", and for at most {follow_up.days:,} days"
        sentences.append(f"Until the event, death, or the end of enrollment or of the data{limit}.")
        if cohort.is_on_treatment:
            sentences.append(
                f"It also ends at a switch of treatment, or {follow_up.grace_days:,} days after the last supply. "
                f"Gaps of up to {follow_up.gap_days:,} days between refills are bridged."
            )
    if cohort is not None and "death" in summary.settings and cohort.follow_up.death_grace_days != 0:
        sentences.append("A death counts even if coverage was closed shortly before it.")
    if summary.cohort is not None and summary.cohort.data_end is not None:
        sentences.append(span_in_words(summary.cohort))
    if question.event is not None:
        sentences.append(f"The horizon is {question.horizon:,g}{f' {question.unit}' if question.unit else ''}.")
    if summary.data.n_unseen_outcomes != 0:
        sentences.append("Patients who were lost are made up for by weighting, given their covariates and treatment.")
    return sentences or ["As long as the table's outcome covers. No outcome is missing."]


def _outcome(summary: Summary, cohort: CohortSettings | None) -> list[str]:
    question = summary.question
    if question.event is not None:
        measure = "Being free of" if question.event_free else "The time free of"
        sentences = [f"{measure} {event_in_words(summary)}."]
    else:
        sentences = [f"{event_in_words(summary)}{f', in {question.unit}' if question.unit else ''}."]
    if cohort is not None and cohort.outcome is not None:
        outcome = cohort.outcome
        if outcome.sum is not None and outcome.name == question.outcome:
            what = "the amounts" if outcome.sum == "amount" else "the number"
            sentences.append(
                f"It adds up {what} of {'the lines with ' + _codes(outcome) if outcome.by_domain else 'all lines'}."
            )
        elif outcome.sum is None and question.event is not None:
            death = "death" if outcome.death and "death" in summary.settings else None
            sentences.append(f"The event is {' or '.join(filter(None, [_codes(outcome), death]))}.")
    if question.event is not None and _has_competing_events(summary):
        sentences.append(f"{deaths_name(summary).capitalize()} end the chance of the event, and do not censor.")
    sentences.append(f"{question.better.capitalize()} is better.")
    return [*sentences, "It is net of the treatment's cost."] if question.has_treatment_cost else sentences


def _has_competing_events(summary: Summary) -> bool:
    events = summary.data.events
    return bool(summary.settings.get("competing_labels") or (events is not None and events.n_competing))


def _contrast(summary: Summary, cohort: CohortSettings | None) -> list[str]:
    sentences = ["The difference in the mean outcome, had all these patients followed one strategy or the other."]
    if cohort is not None:
        sentences.append(
            "It is that of staying on treatment." if cohort.is_on_treatment else "It is by intention to treat."
        )
    if summary.settings["sample_weight"]:
        sentences.append(f"Patients count by {summary.settings['sample_weight']}.")
    return sentences


def _model(described: Mapping[str, object]) -> str:
    if described.get("constant") is not None or described.get("column") is not None:
        return "known"
    words = {"auto": "a blend of smooth terms and trees", "none": "left out"}
    return words.get(str(described["learner"]), str(described["learner"]))


def _analysis(decision: Summary) -> str:
    settings = decision.settings
    how = {
        "cross_fit": f"Each patient's predictions come from models fitted without them, in {settings['folds']} folds.",
        "paper": f"Each of {settings['folds']} folds fits the models for the others.",
        "none": "The models were fitted on all the patients.",
    }
    sentences = [
        f"The model of who is treated is {_model(settings['propensity'])}.",
        f"The model of the outcome is {_model(settings['outcome_model'])}.",
        how[settings["splitting"]],
        f"Chances of treatment are held between {settings['clip']:g} and {1 - settings['clip']:g}.",
    ]
    training = decision.whole.training
    if training is None:
        return " ".join([*sentences, "The rule was given, and not learned from these patients."])
    form = FORM_NAMES.get(training.rule.form or "linear", training.rule.form)
    return " ".join([*sentences, f"The rule is {form}, learned by {_METHODS[settings['rule']['method']]}."])


def _inference(summary: Summary) -> list[str]:
    settings: JsonDict = summary.settings
    sentences = ["Values are doubly robust (augmented inverse-probability weighted), with 95% intervals."]
    if summary.evaluated is None:
        sentences.append(
            f"Each patient is scored by a rule learned without them, in {settings['rule']['cv_folds']} folds."
        )
    if cluster := settings.get("cluster") or settings["id"]:
        sentences.append(f"Standard errors cluster on {cluster}.")
    if settings["missing"] == "impute":
        sentences.append("A missing covariate counts as its mean, with an indicator, or as a label of its own.")
    return sentences
