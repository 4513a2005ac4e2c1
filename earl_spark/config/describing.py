"""Settings' values as JSON that may be shared. `sharing.py` puts them together."""

from __future__ import annotations

import hashlib
import re

_SQL_LITERAL = re.compile(r"""'(\\.|[^'])*'|"(\\.|[^"])*"|\b\d+\b""")


def without_ids(sql: str | None, id_column: str | None) -> str | None:
    """SQL that names the id may list patients, so its literals are masked."""
    if sql and id_column and id_column.casefold() in sql.casefold():
        return without_literals(sql)
    return sql


def without_literals(sql: str) -> str:
    return _SQL_LITERAL.sub("?", sql)


def learner_text(estimator: object) -> str:
    """scikit-learn leaves out the middle of a long one. A digest of the whole tells two such learners apart."""
    text = " ".join(repr(estimator).split())
    if "..." not in text or not hasattr(estimator, "get_params"):
        return text
    whole = re.sub(r" at 0x\w+", "", repr(estimator.get_params()))
    return f"{text} #{hashlib.sha256(whole.encode()).hexdigest()[:8]}"


def with_lists(value: object) -> object:
    """Tuples become lists, as they would in JSON."""
    if isinstance(value, dict):
        return {key: with_lists(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [with_lists(item) for item in value]
    return value
