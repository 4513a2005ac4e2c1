"""Reads, compares and writes the records. After a deliberate change of results: python -m tests.golden.records"""

import gzip
import json
import logging
import math
import os
import re
import sys
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path

from tests.golden.cases import CASES, outputs
from tests.support import to_spark

FOLDER = Path(__file__).parent / "recorded"
TOLERANCE = 1e-9
# A double in SQL. It always has an exponent, and a negative one has brackets.
_DOUBLE = re.compile(r"(\(-[0-9.]+e[-+]?[0-9]+\)|\b[0-9][0-9.]*e[-+]?[0-9]+)")


def run_case(name, spark=None):
    if spark is None:
        return outputs(name, lambda frame, _: frame, "local")
    return outputs(name, partial(to_spark, spark), "spark")


def recorded(name, engine):
    return json.loads(gzip.decompress((FOLDER / f"{name}.{engine}.json.gz").read_bytes()))


def differences(now, before, path=""):
    """Yields a line for each place where the two differ by more than the tolerance."""
    if isinstance(before, dict) and isinstance(now, dict) and now.keys() == before.keys():
        for key in before:
            yield from differences(now[key], before[key], f"{path}/{key}")
    elif isinstance(before, list) and isinstance(now, list) and len(now) == len(before):
        for index, pair in enumerate(zip(now, before, strict=True)):
            yield from differences(*pair, f"{path}/{index}")
    elif path in ("/sql/spark", "/sql/ansi"):
        yield from differences(_words_and_numbers(now), _words_and_numbers(before), f"{path}/parts")
    elif isinstance(before, float) and isinstance(now, float):
        if not math.isclose(now, before, rel_tol=TOLERANCE, abs_tol=TOLERANCE):
            yield f"{path}: {now!r}, and was {before!r}"
    elif type(now) is not type(before) or now != before:
        yield f"{path}: {now!r:.300}, and was {before!r:.300}"


def _words_and_numbers(sql):
    return [float(part.strip("()")) if index % 2 else part for index, part in enumerate(_DOUBLE.split(sql))]


def main():
    from pyspark.sql import SparkSession

    logging.disable()
    os.environ["PYSPARK_PYTHON"] = sys.executable
    spark = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false").getOrCreate()
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or CASES:
        for engine, session in (("local", None), ("spark", spark)):
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                text = json.dumps(run_case(name, session), indent=1)
            (FOLDER / f"{name}.{engine}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


if __name__ == "__main__":
    main()
