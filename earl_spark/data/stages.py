"""Which stage each column belongs to, and what several stages ask of a source together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from earl_spark.config.settings import Settings
from earl_spark.config.stages import Stage
from earl_spark.data.conditions import Condition, parse_condition
from earl_spark.data.filters import named_columns
from earl_spark.data.names import name_key
from earl_spark.data.request import Request
from earl_spark.data.roles import request_for
from earl_spark.errors import Problem


def when_of(stage: Stage) -> Condition | None:
    return None if stage.when is None else parse_condition(stage.when, "when")


def stage_request(settings: Settings, index: int) -> Request:
    request = request_for(settings.of_stage(index))
    if (when := when_of(settings.stages[index])) is None:
        return request
    return request.joined(
        Request({"when": when.columns}, frozenset(when.labels), frozenset(when.numbers), sought=when.texts)
    )


def request_of_run(settings: Settings) -> Request:
    """As `request_for`. Of several stages, the first that uses a column says how to read it."""
    if not settings.has_several_stages:
        return request_for(settings)
    joined = stage_request(settings, 0)
    for index in range(1, len(settings.stages)):
        request = stage_request(settings, index)
        new_columns = {
            f"{setting} of stage {index + 1}": [name for name in names if name not in joined.names]
            for setting, names in request.columns.items()
        }
        joined = joined.joined(replace(request, columns=new_columns))
        joined = replace(joined, one_by_default=joined.one_by_default | request.one_by_default)
    return joined


def order_problems(settings: Settings) -> Iterator[Problem]:
    """A decision may not rest on what is known only later."""
    yield from _filter_problems(settings)
    for index, stage in enumerate(settings.stages):
        later = _later_columns(settings, index)
        of_stage = stage_request(settings, index).columns
        inherited = set(settings.of_stage(index).covariates) - set(stage.covariates)
        for setting, names in of_stage.items():
            for name in names:
                if name_key(name) in later and not (setting == "covariates" and name in inherited):
                    message = (
                        f"Column {name!r} is {later[name_key(name)]}, and is in the {setting} of stage {index + 1}. "
                        "If it is known by the earlier stage, remove it from the later, which already sees it. "
                        "Otherwise remove it from the earlier."
                    )
                    yield Problem("later_column", name, message)
        for name in of_stage.get("when", ()):
            if name_key(name) in map(name_key, [stage.treatment, *settings.outcome_columns, settings.event or ""]):
                message = (
                    f"The when of stage {index + 1} uses {name!r}, which is not known before the decision. "
                    "Say who faces it by what is known then, or add a column that marks them."
                )
                yield Problem("later_column", name, message)


def _filter_problems(settings: Settings) -> Iterator[Problem]:
    later = _later_columns(settings, 0)
    for name in named_columns(settings.filter):
        if name_key(name) in later:
            message = (
                f"The filter uses {name!r}, which is {later[name_key(name)]}, so it picks patients by how they "
                "responded to the first treatment. Keep them all, and say who faces that stage in its when."
            )
            yield Problem("later_column", name, message)


def _later_columns(settings: Settings, index: int) -> dict[str, str]:
    """What each is, in words, by the key of its name."""
    roles: dict[str, str] = {}
    for number, stage in enumerate(settings.stages[index + 1 :], index + 2):
        roles |= {name_key(name): f"a covariate of stage {number}" for name in stage.covariates}
        roles[name_key(stage.treatment)] = f"the treatment of stage {number}"
    return roles
