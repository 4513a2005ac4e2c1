"""The results are those that were recorded, to 1e-9. This shows a change, not that a number is right."""

import pytest

from tests.golden.cases import CASES
from tests.golden.records import differences, recorded, run_case


@pytest.mark.slow_on_spark
@pytest.mark.parametrize(
    "name", [name if name == "defaults" else pytest.param(name, marks=pytest.mark.thorough) for name in CASES]
)
def test_the_results_are_as_recorded(name, engine, request):
    spark = request.getfixturevalue("spark") if engine == "spark" else None
    assert list(differences(run_case(name, spark), recorded(name, engine))) == []


def test_a_small_change_is_noticed():
    before, now = recorded("defaults", "local"), recorded("defaults", "local")
    now["summary"]["groups"][0]["ate"]["se"] += 3e-9
    now["sql"]["ansi"] = now["sql"]["ansi"].replace("e0", "e1", 1)
    del now["rule"]["by"]
    assert [line.split("/")[1].split(":")[0] for line in differences(now, before)] == ["summary", "rule", "sql"]
