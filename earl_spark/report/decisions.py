"""Each decision of a run, as if it were a run of its own. Most runs have one."""

from __future__ import annotations

from dataclasses import dataclass, replace

from earl_spark.report.words import group_name, stage_title
from earl_spark.results.groups import Group, TermScale
from earl_spark.results.summary import Summary


@dataclass(frozen=True)
class Decision:
    """Its `summary` is shareable. The `terms` are not, and serve only to order and to scale a rule's points."""

    summary: Summary
    terms: dict[str, TermScale]
    stage: int | None = None
    title: str | None = None

    @property
    def key(self) -> dict[str, object]:
        """What tells its rows from those of another in a table."""
        return {} if self.stage is None else {"stage": self.stage}

    @property
    def exceptions(self) -> list[Group]:
        """The subpopulations whose rule is not the whole population's."""
        trained = [(group, group.training) for group in self.summary.subpopulations if group.training is not None]
        return [group for group, training in trained if not training.fallback and training.rule.own_share != 0]

    def within(self, group: Group) -> Decision:
        """As if this subpopulation were everyone."""
        summary = replace(self.summary, groups=[group], learned=None, review=None)
        return replace(self, summary=summary, title=f"The rule for {group_name(group)}")

    def commonest_rules(self, most: int) -> list[Decision]:
        """Those that the most patients follow. With exceptions, the whole population's may be hardly anyone's."""
        if not self.exceptions:
            return [self]
        by_size = [(group.n or 0, self.within(group)) for group in self.exceptions]
        others = self.summary.data.n - sum(size for size, _ in by_size)
        if others:
            by_size.append((others, replace(self, title="The rule for everyone else")))
        commonest = [decision for _, decision in sorted(by_size, key=lambda each: -each[0])[:most]]
        return sorted(commonest, key=lambda decision: decision.summary is self.summary)


def first_decision(summary: Summary) -> Summary:
    return summary.of_stage(summary.stages[0]) if summary.stages and summary.has_several_stages else summary


def decisions_of(shown: Summary, summary: Summary) -> list[Decision]:
    """`shown` is the shareable form of `summary`."""
    if not shown.has_several_stages:
        return [Decision(shown, summary.terms)]
    decisions = [
        Decision(shown.of_stage(stage), summary.of_stage(with_terms).terms, stage.stage, stage_title(stage))
        for stage, with_terms in zip(shown.stages or [], summary.stages or [], strict=True)
    ]
    first, *later = decisions
    return [replace(first, summary=replace(first.summary, review=shown.review)), *later]
