"""Finds the user's Spark session and leaves it as it is, or starts a quiet one."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from earl_spark.errors import InputError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

INSTALL_JAVA = "brew install openjdk@17" if sys.platform == "darwin" else "sudo apt-get install openjdk-17-jre-headless"
_LOGGING = Path(__file__).with_name("log4j2.properties")
_STDERR = 2


def is_spark_frame(data: object) -> bool:
    """Whether it is a DataFrame of classic Spark or of Connect. Looking does not import PySpark."""
    is_of_pyspark = type(data).__module__.startswith("pyspark")
    return hasattr(type(data), "sparkSession") or (is_of_pyspark and hasattr(data, "schema"))


def active_session() -> SparkSession | None:
    """The running session, if any. Looking does not import PySpark."""
    if "pyspark.sql" not in sys.modules:
        return None
    try:
        return sys.modules["pyspark.sql"].SparkSession.active()
    except Exception:  # PySpark's error for "none" differs between versions.
        return None


def submitted() -> bool:
    """Whether spark-submit started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def get_session() -> SparkSession:
    if (session := active_session()) is not None:
        return session
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise InputError(
            "This run needs Spark. Install earl-spark[spark], or set engine: local.", code="needs_spark"
        ) from None
    warnings.filterwarnings("ignore", message=".*pandas >= 3.*")
    builder = SparkSession.builder.appName("earl-spark")
    if "SPARK_REMOTE" in os.environ:
        return builder.getOrCreate()
    builder = builder.config("spark.ui.showConsoleProgress", "false")
    if submitted():
        # Spark's errors reach Python as exceptions, so its log would only repeat them, at times with cell values.
        return builder.config("spark.log.level", "FATAL").getOrCreate()
    with _quiet_launch():
        return _on_this_machine(builder).getOrCreate()


@contextmanager
def _quiet_launch() -> Iterator[None]:
    """The JVM inherits standard error, and greets on it. What it writes there is shown only if it fails to start."""
    real_stderr = os.dup(_STDERR)
    with tempfile.TemporaryFile() as captured:
        os.dup2(captured.fileno(), _STDERR)
        try:
            yield
        except Exception:
            captured.seek(0)
            os.write(real_stderr, captured.read())
            raise
        finally:
            os.dup2(real_stderr, _STDERR)
            os.close(real_stderr)


def _on_this_machine(builder: SparkSession.Builder) -> SparkSession.Builder:
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise InputError(
            f"Spark needs Java 17 or later, and none was found. Install it with: {INSTALL_JAVA}", code="needs_java"
        )
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    settings: dict[str, str | int | float | bool | None] = {
        "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY", "2g"),
        "spark.driver.extraJavaOptions": f"-Dlog4j2.configurationFile={_LOGGING.as_uri()}",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.executorEnv.PYTHONWARNINGS": "ignore",
        # Writes each fold's file as its rows arrive, with no sort.
        "spark.sql.maxConcurrentOutputFileWriters": "50",
    }
    return builder.master("local[*]").config(map=settings)


def shares_disk(session: SparkSession) -> bool:
    """Whether the workers run on this machine."""
    try:
        return str(session.conf.get("spark.master")).startswith("local") and "SPARK_REMOTE" not in os.environ
    except Exception:  # A serverless session refuses to say.
        return False
