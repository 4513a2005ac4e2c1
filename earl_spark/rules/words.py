"""A rule's parts in words. The report and `Rule.describe` share them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

from earl_spark.core.policy.branching.questions import Branch, Question
from earl_spark.data.conditions import can_be_unknown
from earl_spark.data.features import Category, Codes, Feature, term_names, term_spans
from earl_spark.data.labels import LabelValue

# A label shorter than this, such as Y, says little without its column.
_TELLING_LENGTH = 3


@dataclass(frozen=True)
class Asked:
    """A sharp question, as the user's column answers it: is it `above` a limit, or one of some `labels`?

    Of a list, it asks whether that has the one code in `labels`.

    With neither, it asks whether the number is missing. `if_missing` is the answer for a missing value.
    """

    covariate: str
    above: float | None
    labels: list[str] | None
    if_missing: bool


@dataclass(frozen=True)
class Vocabulary:
    """The names of a rule's terms, and of its treatments by arm."""

    features: tuple[Feature, ...]
    arms: tuple[str, ...]

    @cached_property
    def term_names(self) -> list[str]:
        return term_names(self.features)

    def asked(self, question: Question) -> Asked:
        feature, span = self._feature_of(question)
        if isinstance(feature, Codes):
            return Asked(feature.name, None, [feature.labels[span.index(question.terms[0])]], if_missing=False)
        if isinstance(feature, Category):
            indices = [1 + span.index(term) for term in question.terms]
            labels = [feature.labels[index] for index in indices]
            return Asked(feature.name, None, labels, if_missing=feature.missing_index in indices)
        if question.terms != (span.start,):
            return Asked(feature.name, None, None, if_missing=True)
        if_missing = feature.fill > question.limit if question.missing_term is None else question.if_missing
        return Asked(feature.name, question.limit, None, if_missing)

    def branch(self, branch: Branch) -> str:
        """Such as "where 50 < age ≤ 65 and sex is F"."""
        sharp = " and ".join(self.conditions(branch))
        soft = " and ".join(self._soft_answer(*step) for step in branch if step[0].top is not None)
        return ", ".join(f"{start} {rest}" for start, rest in (("where", sharp), ("gradually as", soft)) if rest)

    def conditions(self, branch: Branch) -> list[str]:
        """Its sharp answers, as one condition for each covariate."""
        by_covariate = defaultdict(list)
        for question, is_yes in branch:
            if question.top is None:
                by_covariate[self.asked(question).covariate].append((question, is_yes))
        return [self.answers(tuple(steps)) for steps in by_covariate.values()]

    def answers(self, steps: Branch) -> str:
        """Sharp answers about one covariate, as one condition."""
        feature, span = self._feature_of(steps[0][0])
        answers = [(self.asked(question), is_yes) for question, is_yes in steps]
        if isinstance(feature, Codes):
            return " and ".join(_code_in_words(asked, is_yes) for asked, is_yes in answers)
        if isinstance(feature, Category):
            return _labels_in_words(feature.name, answers)
        return _range_in_words(feature.name, answers, has_missing_values=len(span) > 1)

    def _soft_answer(self, question: Question, is_yes: bool) -> str:
        assert question.top is not None
        start, end = (question.limit, question.top) if is_yes else (question.top, question.limit)
        return f"{self.asked(question).covariate} goes from {number(start)} to {number(end)}"

    def _feature_of(self, question: Question) -> tuple[Feature, range]:
        return next((feature, span) for feature, span in term_spans(self.features) if question.terms[0] in span)


def _code_in_words(asked: Asked, is_yes: bool) -> str:
    return f"{asked.covariate} {'has' if is_yes else 'lacks'} {_listed(asked.labels or ())}"


def _labels_in_words(name: str, answers: list[tuple[Asked, bool]]) -> str:
    named = dict.fromkeys(label for asked, _ in answers for label in asked.labels or ())
    if not any(is_yes for _, is_yes in answers):
        return f"{name} is {'none of' if len(named) > 1 else 'not'} {_listed(named)}"
    left = [label for label in named if all((label in (asked.labels or ())) == is_yes for asked, is_yes in answers)]
    return f"{name} is {'one of ' if len(left) > 1 else ''}{_listed(left)}"


def _listed(labels: Iterable[str]) -> str:
    """A label that would read as several is put in quotes."""
    return ", ".join(f'"{label}"' if "," in label or " and " in label else label for label in labels)


def _range_in_words(name: str, answers: list[tuple[Asked, bool]], has_missing_values: bool) -> str:
    low = max((asked.above for asked, is_yes in answers if asked.above is not None and is_yes), default=-inf)
    high = min((asked.above for asked, is_yes in answers if asked.above is not None and not is_yes), default=inf)
    if low >= high or any(asked.above is None and is_yes for asked, is_yes in answers):
        return f"{name} is missing"
    if high == inf:
        words = f"{name} is known" if low == -inf else f"{name} > {number(low)}"
    else:
        words = f"{name} ≤ {number(high)}" if low == -inf else f"{number(low)} < {name} ≤ {number(high)}"
    takes_missing = has_missing_values and all(asked.if_missing == is_yes for asked, is_yes in answers)
    return f"{words} (or missing)" if takes_missing else words


def number(limit: float) -> str:
    """With every digit that it has, since a limit that is rounded for show would be another rule."""
    return f"{limit:,.15g}"


def treatment_words(column: str, labels: Sequence[LabelValue]) -> tuple[str, ...]:
    are_telling = all(isinstance(label, str) and len(label) >= _TELLING_LENGTH for label in labels)
    return tuple(str(label) if are_telling else f"{column} = {_plain(label)}" for label in labels)


def _plain(label: LabelValue) -> LabelValue:
    """A column of 0 and 1 becomes one of floats as soon as it has a null."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def eligibility_in_words(never: str | None, must: str | None, usual_below: float | None, treated: str) -> list[str]:
    """From the settings never_treat, must_treat and keep_usual_below."""
    sentences = []
    if never:
        sentences.append(never_in_words(treated, never))
    if must:
        unless = ", unless ruled out above" if never else ""
        sentences.append(f"Always give {treated} where {must}{unless}.")
    if usual_below:
        share = f"{usual_below * 100:g}%"
        sentences.append(f"Keep the usual treatment where under {share} of similar patients got the other.")
    return sentences


def never_in_words(arm: str, where: str) -> str:
    if_unknown = ", or where a missing value leaves that unknown" if can_be_unknown(where) else ""
    return f"Never give {arm} where {where}{if_unknown}."


def one_sided_in_words(arms: Sequence[str], never_given: int, where: str) -> str:
    """Of two `arms`, it names the one that stays."""
    if len(arms) == 2:
        return f"Keep to {arms[1 - never_given]} where {where}: hardly any such patient got {arms[never_given]}."
    return f"Do not give {arms[never_given]} where {where}: hardly any such patient got it."


def when_in_words(when: str) -> str:
    return f"This decision is made only where {when}."


def by_best_score_in_words(after_eligibility: bool) -> str:
    return f"Give the treatment with the highest score{', among those that are left' if after_eligibility else ''}."


def by_score_in_words(treated: str, control: str, after_eligibility: bool) -> str:
    give = "Otherwise give" if after_eligibility else "Give"
    return f"{give} {treated} where the score is 0 or more, and {control} elsewhere."
