"""What a user finds by `dir()`, `help()` and an editor, and the names that stored jobs and models import."""

import inspect
import pickle
import pydoc
import runpy

import numpy as np
import pytest

import earl_spark
from earl_spark.config.rule import RuleSettings
from earl_spark.config.settings import Settings
from earl_spark.config.sharing import shareable
from earl_spark.study.claims import claims_cohort
from earl_spark.tracking.model import NEEDED_TO_SCORE
from tests.support import CLAIMS, PARAMETRIC, ROOT, run_python

FUNCTIONS = ("fit", "compare", "evaluate", "retrain")


def test_dir_shows_the_public_names_before_any_is_used():
    shown = run_python("-c", "import earl_spark; print(*dir(earl_spark))").stdout.split()
    classes = {"BuiltCohort", "Result", "Rule", "InputError", "DataWarning"}
    assert set(shown) == {*FUNCTIONS, "build_cohort", "load_rule", *classes, "__version__"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_shows_every_setting_with_its_type_and_meaning(name):
    function = getattr(earl_spark, name)
    parameters = inspect.signature(function).parameters
    text = " ".join(pydoc.render_doc(function, renderer=pydoc.plaintext).split())
    assert set(Settings.model_fields) <= set(parameters)
    assert (parameters["folds"].annotation, parameters["folds"].default) == ("int", 5)
    assert "better : Literal['higher', 'lower'], required" in text
    # In evaluate, `rule` is the saved rule.
    fields = (
        dict(Settings.model_fields, rule=None)
        if name == "evaluate"
        else Settings.model_fields | RuleSettings.model_fields
    )
    assert [key for key, field in fields.items() if field and field.description not in text] == []


def test_the_defaults_that_help_shows_are_the_real_ones():
    parameters = list(inspect.signature(earl_spark.fit).parameters.values())[1:]
    shown = {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}
    assert shareable(Settings(**shown | CLAIMS)) == shareable(Settings(**CLAIMS))


def test_the_stub_for_editors_is_current():
    script = runpy.run_path(str(ROOT / "scripts/write_stub.py"))
    assert script["STUB"].read_text() == script["stub_text"](), "run: python -m scripts.write_stub"


def test_the_docs_name_every_setting():
    page = (ROOT / "docs/settings.md").read_text()
    assert [name for name in (*Settings.model_fields, *RuleSettings.model_fields) if f"`{name}`" not in page] == []


def test_errors_and_warnings_carry_a_code_and_a_column():
    cohort = claims_cohort(400)
    with pytest.raises(earl_spark.InputError) as refusal:
        earl_spark.fit(cohort.assign(age=np.inf), **CLAIMS | {"treated": "none"})
    error = pickle.loads(pickle.dumps(refusal.value))
    assert [(problem.code, problem.column) for problem in error.details] == [
        ("unknown_label", "drug"),
        ("infinite_values", "age"),
    ]
    assert error.problems == str(error).split("\n- ")[1:]

    rule = earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC).rule
    with pytest.warns(earl_spark.DataWarning) as caught:
        rule.recommend(cohort.assign(plan="new"))
    assert [(each.message.problem.code, each.message.problem.column) for each in caught] == [("rare_labels", "plan")]


def test_a_results_warnings_have_codes_and_poor_overlap_heads_the_report():
    cohort = claims_cohort(400).assign(chance=0.02)
    result = earl_spark.fit(cohort, **CLAIMS, propensity={"column": "chance"}, outcome_model="linear")
    assert [warning.message for warning in result.warnings] == result.summary["warnings"]
    assert ("poor_overlap", None) in {(each.code, each.column) for each in result.warnings}
    assert ("imputed", "ldl") in {(each.code, each.column) for each in result.notes}
    assert '<div class="box stop">POOR OVERLAP' in result._repr_html_()


@pytest.mark.thorough
def test_a_stored_model_needs_only_the_libraries_that_it_lists():
    earl_spark.fit(claims_cohort(400), **CLAIMS, **PARAMETRIC).rule.save("rule.json")
    others = ["duckdb", "jinja2", "matplotlib", "mlflow", "openpyxl", "pyspark", "rich", "sklearn", "sqlglot"]
    others += ["threadpoolctl", "typer", "yaml"]
    assert not set(others) & set(NEEDED_TO_SCORE)
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({others}))\n"
        "from earl_spark import load_rule\n"
        "from earl_spark.study.claims import claims_cohort\n"
        "print(len(load_rule('rule.json').recommend(claims_cohort(50).head(20))))"
    )
    assert run_python("-c", script).stdout == "20\n"
