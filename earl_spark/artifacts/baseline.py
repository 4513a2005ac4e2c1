"""baseline.json: what a later retraining needs to know of this run, with no id and no patient's row.

Folds come from a hash of the id. So for any patient in any later cohort, one of the stored fold rules is known
not to have been fitted on them, without a list of who was in this one.
"""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from earl_spark.core.hashing import Draw
from earl_spark.data.columns import MIN_CELL, folded
from earl_spark.errors import InputError
from earl_spark.rules.rule import Rule
from earl_spark.rules.stored import parse_rule, rule_content
from earl_spark.steps.export import build_rule
from earl_spark.steps.incumbent import Incumbent
from earl_spark.steps.weights import cell_draw

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort
    from earl_spark.steps.rules import Rules

FORMAT = 1


def baseline_json(cohort: Cohort, rules: Rules, settings: Settings) -> str:
    fold_rules = [rule_content(build_rule(cohort, rules, settings, fold)) for fold in range(settings.rule.cv_folds)]
    content = {"format": FORMAT, "id": settings.id, "seed": settings.seed, "draw": cell_draw(settings).name}
    return json.dumps({**content, "covariates": covariate_moments(cohort), "fold_rules": fold_rules}, allow_nan=False)


def parse_baseline(content: bytes, rule: Rule, origin: str) -> tuple[Incumbent, dict[str, Any]]:
    """The rule with its fold rules, and the file's content."""
    try:
        found = json.loads(content)
        if found["format"] > FORMAT:
            raise InputError(f"{origin} is from a newer release. Upgrade earl-spark.")
        fold_rules = tuple(parse_rule(json.dumps(own), origin) for own in found["fold_rules"])
        return Incumbent(rule, fold_rules, int(found["seed"]), Draw[found["draw"]]), found
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"The baseline.json of {origin} is damaged. Point the alias at another version.") from None


def covariate_moments(cohort: Cohort) -> dict[str, tuple[float, float]]:
    """The mean and variance of each number, label and missing-value indicator that rests on enough rows."""
    profile, roles, found, counts = cohort.profile, cohort.encoding.roles, {}, dict[str, int]()
    for name in roles.covariates:
        if name in roles.categories:
            counts |= {
                f"{name}={folded(level) or '(missing)'}": rows for level, rows in profile.labels[name].counts.items()
            }
            continue
        spread = profile.numbers[name]
        counts[f"{name}=(missing)"] = spread.missing
        zeros = spread.count - spread.nonzero if spread.high == 1 else 0
        if spread.count and not any(0 < rows < MIN_CELL for rows in (spread.nonzero, zeros)):
            found[name] = float(spread.mean), float(spread.squares / spread.count)
    shares = {term: rows / profile.rows for term, rows in counts.items() if min(rows, profile.rows - rows) >= MIN_CELL}
    return found | {term: (share, share * (1 - share)) for term, share in shares.items()}


def drift(before: dict[str, Any], now: dict[str, tuple[float, float]]) -> dict[str, float]:
    """Standardized mean differences, now minus before, largest first. A label that one side lacks has a share of 0."""
    found = {}
    for term in before | now:
        if "=" in term or (term in before and term in now):
            (old, old_variance), (new, new_variance) = (side.get(term, (0.0, 0.0)) for side in (before, now))
            found[term] = (new - old) / (((old_variance + new_variance) / 2) ** 0.5 or 1.0)
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))
