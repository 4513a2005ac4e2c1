"""The script that MLflow stores with a model, and runs to load it. It uses the package as a user would."""

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel, PythonModelContext

from earl_spark import load_rule


class RuleModel(PythonModel):
    # MLflow would otherwise ask for type hints, from which it infers a signature and checks inputs.
    _skip_type_hint_validation = True

    def load_context(self, context: PythonModelContext) -> None:
        self.rule = load_rule(context.artifacts["rule"])

    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        scored = self.rule.recommend(pd.DataFrame(model_input)[self.rule.columns])
        return scored.iloc[:, len(self.rule.columns) :]


set_model(RuleModel())
