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
PLAN_TEXT_SETTING, LONGEST_PLAN_TEXT = "spark.sql.maxPlanStringLength", "100000"
"""Spark prints the plan at every stage, with those of the cached tables. A cohort's can fill a small driver."""
_LOGGING = Path(__file__).with_name("log4j2.properties")
_STDERR = 2


def is_spark_frame(data: object) -> bool:
    """Whether it is a DataFrame of classic Spark or of Connect. Looking does not import PySpark."""
    is_of_pyspark = type(data).__module__.startswith("pyspark.sql")
    return hasattr(type(data), "sparkSession") or (is_of_pyspark and hasattr(data, "schema"))


def is_pandas_on_spark(data: object) -> bool:
    module = sys.modules.get("pyspark.pandas.frame")
    return module is not None and isinstance(data, module.DataFrame)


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
        if _may_use_hive():
            builder = builder.enableHiveSupport()
        # Spark's errors reach Python as exceptions, so its log would only repeat them, at times with cell values.
        return builder.config("spark.log.level", "FATAL").getOrCreate()
    if _has_hive_settings():
        builder = builder.enableHiveSupport()
    with _quiet_launch():
        return _on_this_machine(builder).getOrCreate()


def _may_use_hive() -> bool:
    """Unlike Spark's shells, spark-submit leaves the metastore off, and a job's tables would end with the job."""
    from pyspark import SparkConf, SparkContext

    # This makes what spark-submit was given readable before the session starts, as PySpark's own shell does.
    SparkContext._ensure_initialized()
    if SparkConf().contains("spark.sql.catalogImplementation"):
        return False
    jars = Path(os.environ.get("SPARK_HOME", "")) / "jars"
    return not jars.is_dir() or any(jars.glob("spark-hive_*"))


def _has_hive_settings() -> bool:
    folders = [os.environ.get(name) for name in ("SPARK_CONF_DIR", "HADOOP_CONF_DIR")]
    return any(Path(folder, "hive-site.xml").exists() for folder in folders if folder)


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
        # Each broadcast table takes a whole page, of 32 MB by default, and a cohort has dozens of tiny ones.
        "spark.buffer.pageSize": "2m",
        PLAN_TEXT_SETTING: LONGEST_PLAN_TEXT,
        # Writes each fold's file as its rows arrive, with no sort.
        "spark.sql.maxConcurrentOutputFileWriters": "50",
    }
    return builder.master("local[*]").config(map=settings)


def setting_of(session: SparkSession, name: str) -> str | None:
    try:
        return session.conf.get(name, None)
    except Exception:  # A serverless session refuses to say.
        return None


def has_local_master(session: SparkSession) -> bool:
    """Whether the workers run on the machine of Spark's own driver. Under Connect, that is the server."""
    return (setting_of(session, "spark.master") or "").startswith("local")


def is_connect(session: SparkSession) -> bool:
    return any(".connect." in kind.__module__ for kind in type(session).__mro__)
