"""`init`: a first settings file, from one pass over a table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from functools import partial

from earl_spark.config.locations import ScoringSettings, Source
from earl_spark.config.schema import SCHEMA_FILE, schema_json
from earl_spark.config.validation import validated
from earl_spark.data.numerals import NUMERAL
from earl_spark.data.request import Request
from earl_spark.data.survey import survey_block
from earl_spark.engines.base import Engine, Frame
from earl_spark.engines.choice import uses_spark, with_query_run
from earl_spark.engines.local import LocalEngine
from earl_spark.engines.spark.session import get_session
from earl_spark.errors import InputError
from earl_spark.io.formats import has_cells
from earl_spark.io.new_output import new_file
from earl_spark.io.readings import NULL_WORDS
from earl_spark.io.storage import DriverPath
from earl_spark.report.starter import SurveyedColumn, starter_settings


def write_starter(given: Mapping[str, object], conf: str) -> None:
    """Never over a file that is there. The schema goes beside it, where an editor looks for it."""
    target = DriverPath.of(conf)
    target.parent.make_folder("CONF")
    with new_file(target) as staged:
        staged.write_text(starter_text(given))
    (target.parent / SCHEMA_FILE).write_text(schema_json())


def starter_text(given: Mapping[str, object]) -> str:
    """`given` are the settings that the user has stated, with the source."""
    where = validated(ScoringSettings, {key: given[key] for key in ("source", "engine") if key in given})
    if not uses_spark(where.source, where.engine):
        return starter_settings(_survey(LocalEngine(), with_query_run(where.source, Request({}))), given)
    session = get_session()
    from earl_spark.engines.spark.engine import SparkEngine

    return starter_settings(_survey(SparkEngine(session, scratch=None), where.source), given)


def _survey(engine: Engine, data: Source | Frame) -> list[SurveyedColumn]:
    """A column with no name, or with another's, cannot be named in a setting."""
    occurrences = Counter(engine.column_names(data, wanted=[]))
    names = [name for name, times in occurrences.items() if name.strip() and times == 1]
    if not names:
        raise _no_header()
    opened = engine.open(data, Request({"init": names}, passed_on=frozenset(names)))
    surveys = opened.blocks.sum(partial(survey_block, names=names))
    if not surveys:
        raise InputError("The table has no rows. Check the source.", code="no_rows")
    columns = [SurveyedColumn(name, opened.kinds[name], name in opened.categories, surveys[name]) for name in names]
    if isinstance(data, Source) and has_cells(data) and _lacks_header(columns):
        raise _no_header()
    return columns


def _lacks_header(columns: list[SurveyedColumn]) -> bool:
    """The names would then be a patient's values, which must not be written out."""
    numbers = [column.name for column in columns if column.kind in ("integer", "real")]
    if any(not re.match(NUMERAL, name) and name not in NULL_WORDS for name in numbers):
        return False
    return bool(numbers) or any(column.name in (column.survey.labels or ()) for column in columns)


def _no_header() -> InputError:
    return InputError("The source seems to have no header. Give its columns names.", code="missing_column")
