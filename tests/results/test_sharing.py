"""Results go to dicts and back whole, and a field leaves the lake only if it is marked."""

import json
from dataclasses import dataclass

import pytest

from earl_spark.results.record import Inline, Mark, Omittable, Record, Shared, SharedCount, record_fields, to_dict
from earl_spark.results.sharing import only_shared
from earl_spark.results.summary import summary_from_dict
from tests.golden.cases import CASES
from tests.golden.records import recorded

LOCATIONS = {"run_dir": None, "mlflow_run_id": None, "model_uri": None, "version": "0", "engine": "local"}


@dataclass(frozen=True, kw_only=True)
class Part(Record):
    events: SharedCount
    added_later: int


@dataclass(frozen=True, kw_only=True)
class Whole(Record):
    rate: Shared[float]
    parts: Shared[dict[str, list[Part]]]
    beside: Shared[Inline[Part]]
    unmarked: Omittable[Part | None]


def test_an_unmarked_field_and_a_small_count_are_withheld_at_any_depth():
    parts = [Part(events=events, added_later=500) for events in (0, 1, 10, 11)]
    whole = Whole(rate=3.0, parts={"east": parts}, beside=parts[1], unmarked=parts[3])
    assert to_dict(only_shared(whole)) == {
        "rate": 3.0,
        "parts": {"east": [{"events": events, "added_later": None} for events in (0, None, None, 11)]},
        "events": None,
        "added_later": None,
    }


def test_every_shared_whole_number_is_treated_as_a_count():
    def with_subclasses(record_type):
        return [record_type, *(each for child in record_type.__subclasses__() for each in with_subclasses(child))]

    plain_numbers = {
        f"{record_type.__name__}.{field.name}"
        for record_type in with_subclasses(Record)
        for field in record_fields(record_type)
        if field.hint in (int, int | None) and Mark.SHARED in field.marks and Mark.COUNT not in field.marks
    }
    assert plain_numbers == {
        "Summary.format",
        "Summary.source_version",
        "Data.n",
        "FittedRule.rounds",
        "StageSummary.stage",
    }


@pytest.mark.parametrize("name", CASES)
def test_a_summary_goes_to_types_and_back_whole(name):
    content = recorded(name, "local")["summary"] | LOCATIONS
    assert json.loads(json.dumps(to_dict(summary_from_dict(content)))) == content
