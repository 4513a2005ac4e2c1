"""Writes earl_spark/__init__.pyi, from which editors show the settings. Run: python -m scripts.write_stub"""

import inspect
import subprocess
import sys
import textwrap
from pathlib import Path

from earl_spark import api

STUB = Path(__file__).parents[1] / "earl_spark" / "__init__.pyi"
HEAD = """\
# Written from the settings' schema by scripts/write_stub.py.
from collections.abc import Iterable, Mapping
from datetime import date
from os import PathLike
from typing import Literal, Protocol

from earl_spark.api import BuiltCohort as BuiltCohort
from earl_spark.api import Result as Result
from earl_spark.engines.base import Frame
from earl_spark.errors import DataWarning as DataWarning
from earl_spark.errors import InputError as InputError
from earl_spark.results.record import JsonDict
from earl_spark.rules.rule import Rule as Rule
from earl_spark.tracking.loading import load_rule as load_rule
from earl_spark.version import __version__ as __version__
from earl_spark.workflows.evaluate import SavedRule

class Estimator(Protocol):
    def get_params(self) -> object: ...
"""


def function_stub(function):
    signature = inspect.signature(function)
    parameters = signature.parameters.values()
    positional = [parameter for parameter in parameters if parameter.kind != parameter.KEYWORD_ONLY]
    keywords = [parameter for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]
    arguments = [*map(argument_stub, positional), "*", *map(argument_stub, keywords)]
    docstring = textwrap.indent(f'"""{function.__doc__}\n"""', "    ")
    return f"def {function.__name__}({', '.join(arguments)}) -> {signature.return_annotation}:\n{docstring}\n"


def argument_stub(parameter):
    declared = f"{parameter.name}: {parameter.annotation}"
    return declared if parameter.default is parameter.empty else f"{declared} = {parameter.default!r}"


def stub_text():
    functions = map(function_stub, (api.build_cohort, api.fit, api.compare, api.evaluate, api.retrain))
    formatter = [sys.executable, "-m", "ruff", "format", "--stdin-filename", str(STUB)]
    return subprocess.run(
        formatter, input="\n".join([HEAD, *functions]), capture_output=True, text=True, check=True
    ).stdout


if __name__ == "__main__":
    STUB.write_text(stub_text())
