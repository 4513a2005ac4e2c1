"""The script that MLflow stores with a model, and runs to load it. It uses the package as a user would."""

import inspect

import numpy as np
import pandas as pd
from mlflow.models import Model, set_model
from mlflow.pyfunc import PythonModel, PythonModelContext

from earl_spark import load_rule

OUTPUTS = {"score", "recommended", "fallback", "reason"}


class RuleModel(PythonModel):
    # MLflow would otherwise ask for type hints, from which it infers a signature and checks inputs.
    _skip_type_hint_validation = True

    def load_context(self, context: PythonModelContext) -> None:
        self.rule = load_rule(context.artifacts["rule"])
        leave_inputs_to_the_rule()

    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        rows = as_frame(model_input)
        rule = self.rule.at_stage((params or {}).get("stage", 1))
        needed = {name.casefold() for name in rule.columns}
        # The inputs are not given back, so those named like an output are not worth a warning.
        rows = rows.drop(columns=[name for name in rows if str(name).casefold() in OUTPUTS - needed])
        return rule.recommend(rows).iloc[:, len(rows.columns) :]


class UncheckedMetadata(Model):
    """Has the model's signature, but gives MLflow no schema by which to parse and check inputs."""

    def get_input_schema(self) -> None:
        return None


def leave_inputs_to_the_rule() -> None:
    """Turns off MLflow's check of the inputs, for the model that is being loaded. The rule checks them itself.

    Unity Catalog and `spark_udf` need a signature. But whatever its types, MLflow's check refuses CSV or nulls, refuses
    names in another letter case, and prints the patients' rows that it refuses. MLflow has no switch for it, and does
    not hand a model its metadata, so that is looked up in the call of `load_model`.
    """
    for call in inspect.stack(context=0):
        if call.function == "load_model":
            for value in call.frame.f_locals.values():
                if type(value) is Model:
                    value.__class__ = UncheckedMetadata
            return


def as_frame(model_input: object) -> pd.DataFrame:
    is_one_patient = isinstance(model_input, dict) and not any(np.ndim(value) for value in model_input.values())
    rows = pd.DataFrame([model_input] if is_one_patient else model_input)
    return rows if isinstance(model_input, pd.DataFrame) else rows.apply(unwrapped)


def unwrapped(column: pd.Series) -> pd.Series:
    """Of JSON under `instances` or `inputs`, the scoring server puts each cell in an array of its own."""
    return column.map(lambda cell: cell.tolist() if isinstance(cell, np.ndarray) else cell)


set_model(RuleModel())
