"""The script that MLflow stores and runs to load the model."""

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel, PythonModelContext

from earl_spark import load_rule


class RuleModel(PythonModel):
    def load_context(self, context: PythonModelContext) -> None:
        self.rule = load_rule(context.artifacts["rule"])

    # With type hints here, MLflow would infer a signature and check inputs against it.
    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        scored = self.rule.recommend(pd.DataFrame(model_input)[self.rule.columns])
        return scored.iloc[:, len(self.rule.columns) :]


set_model(RuleModel())
