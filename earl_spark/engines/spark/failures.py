"""Spark's errors as the user's: bad input becomes an InputError that quotes no row."""

from __future__ import annotations

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from earl_spark.errors import InputError

_CAUSES = {
    r"MALFORMED_RECORD|MALFORMED_CSV|Malformed records|CSV header does not conform": "has a row or a header that does "
    "not fit the others. Check its separator and quotes",
    r"CAST_INVALID_INPUT|CAST_OVERFLOW|CANNOT_PARSE_TIMESTAMP|DIVIDE_BY_ZERO": "has a value that the filter or query "
    "cannot convert or divide by. Compare numbers with numbers and text with text",
    r"CANNOT_READ_FILE_FOOTER|not a Parquet file|Could not read footer|Malformed ORC": "has a damaged file, or one of "
    "another format. Check its files, or set source.format",
    r"PARQUET_COLUMN_DATA_TYPE_MISMATCH|cannot be converted in file": "has files that give one column different types. "
    "Write them with one schema",
    r"DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source": "has a format that this Spark cannot read. "
    "Check source.format, or add the format's package to Spark",
}


@contextmanager
def explained(what: str = "the source") -> Iterator[None]:
    from pyspark.errors import AnalysisException, ParseException

    # PySpark 4 also logs a failed query, with the value that it failed on, through loggers of a class of its own.
    maker = getattr(sys.modules.get("pyspark.logger"), "PySparkLogger", logging)
    loggers = [maker.getLogger(name) for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger")]

    def silent(_: logging.LogRecord) -> bool:
        return False

    for logger in loggers:
        logger.addFilter(silent)
    try:
        yield
    except InputError:
        raise
    except (AnalysisException, ParseException) as error:
        # These are about names and syntax, so their first line is safe to show.
        raise InputError(f"Spark cannot use {what}: {str(error).strip().splitlines()[0]}") from None
    except Exception as error:  # Classic Spark, Connect and Py4J each wrap a task's error in their own way.
        text = str(error)
        if found := re.search(r"InputError: (.+(\n- .+)*)", text):
            raise InputError(found[1]) from None
        for pattern, cause in _CAUSES.items():
            if re.search(pattern, text):
                raise InputError(f"The source {cause}.") from None
        raise
    finally:
        for logger in loggers:
            logger.removeFilter(silent)
