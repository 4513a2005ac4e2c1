"""baseline.json: what a later retraining needs to know of this run, with no id and no patient's row.

Folds come from a hash of the id. So for any patient in any later cohort, one of the stored fold rules is known
not to have been fitted on them, without a list of who was in this one.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass

from earl_spark.config.settings import Settings
from earl_spark.core.hashing import Draw
from earl_spark.errors import InputError
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.stored import parse_rule, rule_content
from earl_spark.steps.drift import MeanAndVariance, covariate_moments
from earl_spark.steps.export import FittedStage, build_rule
from earl_spark.steps.incumbent import Incumbent

FORMAT = 1


@dataclass(frozen=True)
class Baseline:
    """The rule with its fold rules, the `id` column that its folds came from, and its cohort's covariates."""

    incumbent: Incumbent
    id: str | None
    covariates: dict[str, MeanAndVariance]


def baseline_json(stages: Sequence[FittedStage], settings: Settings) -> str:
    folds = stages[0].rules.folds
    content = {
        "format": FORMAT,
        "id": settings.id,
        "seed": folds.seed,
        "draw": folds.draw.name,
        "covariates": covariate_moments([stage.cohort for stage in stages]),
        "fold_rules": [rule_content(build_rule(stages, settings, fold)) for fold in range(folds.held_out_count)],
    }
    return json.dumps(content, allow_nan=False)


def parse_baseline(text: bytes, rule: RuleDefinition, origin: str) -> Baseline:
    """An error says that the text is from `origin`."""
    try:
        content = json.loads(text)
        if content["format"] > FORMAT:
            raise InputError(f"{origin} is from a newer release. Upgrade earl-spark.", code="newer_format")
        fold_rules = tuple(parse_rule(json.dumps(fold_rule), origin) for fold_rule in content["fold_rules"])
        return Baseline(
            incumbent=Incumbent(rule, fold_rules, seed=int(content["seed"]), draw=Draw[content["draw"]]),
            id=content["id"],
            covariates={term: (mean, variance) for term, (mean, variance) in content["covariates"].items()},
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"The baseline.json of {origin} is damaged. Point the alias at another version.", code="damaged_file"
        ) from None
