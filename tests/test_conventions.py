"""Rules for the source that neither ruff nor mypy holds."""

import ast

from tests.support import ROOT

SOURCE = {path: ast.parse(path.read_text()) for path in (ROOT / "earl_spark").rglob("*.py")}


def where(test, trees=SOURCE):
    return [f"{path.name}:{node.lineno}" for path, tree in trees.items() for node in ast.walk(tree) if test(node)]


def is_call_of(node, *names):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in names


def test_no_variable_has_a_name_that_says_nothing():
    def is_vague(node):
        name = node.id if isinstance(node, ast.Name) else node.arg if isinstance(node, ast.arg) else None
        return name in ("own", "found", "place")

    others = [path for folder in ("tests", "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    trees = SOURCE | {path: ast.parse(path.read_text()) for path in others if "stored" not in path.parts}
    assert where(is_vague, trees) == []


def test_any_is_rare():
    assert 0 < len(where(lambda node: isinstance(node, ast.Name) and node.id == "Any")) < 40


def test_every_error_and_warning_has_a_code():
    def lacks_code(node):
        return is_call_of(node, "InputError", "DataWarning") and "code" not in [each.arg for each in node.keywords]

    assert len(where(lambda node: is_call_of(node, "InputError"))) > 50
    assert where(lacks_code) == []


def test_no_list_is_multiplied():
    def multiplies_list(node):
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult) and isinstance(node.left, ast.List)

    assert where(multiplies_list) == []
