"""A standalone Spark cluster, an S3 store and an MLflow server, all on 127.0.0.1."""

import os
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from pyarrow import fs

from tests.servers import SPARK, connect_server, mlflow_server, serving, wait_until
from tests.support import free_port

BUCKET = "lake"
# Two cores carry six JVMs, so they compile as little as they can.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


@dataclass(frozen=True)
class Cluster:
    """`environment` is that of a job. It has no key to the store: only Spark's settings, `store_settings`, do."""

    home: Path
    environment: dict
    store_settings: dict
    store: fs.S3FileSystem
    tracking_uri: str
    workers: list

    def executors(self):
        children = [child for worker in self.workers for child in worker.children()]
        # Spark's launcher can be left as a zombie, which has no command line.
        return [child for child in children if "ExecutorBackend" in str(child.as_dict(["cmdline"]))]


@contextmanager
def running_cluster(home):
    store_port, tracking_port, master_port = free_port(), free_port(), free_port()
    environment = _environment(home)
    _write_defaults(home, master_port)

    def spark_daemon(name, kind, port, *arguments):
        where = ["--host", "127.0.0.1", "--port", port, "--webui-port", free_port()]
        command = [SPARK / "bin/spark-class", f"org.apache.spark.deploy.{kind}", *where, *arguments]
        return servers.enter_context(serving(command, port, home / f"{name}.log", environment))

    with ExitStack() as servers:
        moto = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", store_port]
        servers.enter_context(serving(moto, store_port, home / "store.log", environment))
        servers.enter_context(mlflow_server(tracking_port, home))
        spark_daemon("master", "master.Master", master_port)
        sizes = ["--cores", 1, "--memory", "1g", f"spark://127.0.0.1:{master_port}"]
        workers = [
            spark_daemon(name, "worker.Worker", free_port(), "--work-dir", home / name, *sizes)
            for name in ("worker1", "worker2")
        ]
        wait_until(lambda: (home / "master.log").read_text().count("Registering worker") == len(workers))
        endpoint = f"http://127.0.0.1:{store_port}"
        keys = {"access_key": "test", "secret_key": "test", "region": "us-east-1"}
        store = fs.S3FileSystem(endpoint_override=endpoint, allow_bucket_creation=True, **keys)
        store.create_dir(BUCKET)
        settings = _store_settings(home, endpoint)
        yield Cluster(home, environment, settings, store, f"http://127.0.0.1:{tracking_port}", workers)


@contextmanager
def connected_to(cluster):
    """The environment of its client. The store's keys are in the server's core-site.xml, where no client sees them."""
    port = free_port()
    hadoop = cluster.home / "hadoop"
    hadoop.mkdir()
    entries = (f"<property><name>{n}</name><value>{v}</value></property>" for n, v in cluster.store_settings.items())
    (hadoop / "core-site.xml").write_text(f"<configuration>{''.join(entries)}</configuration>")
    with connect_server(port, cluster.home / "connect.log", cluster.environment | {"HADOOP_CONF_DIR": str(hadoop)}):
        yield cluster.environment | {"SPARK_REMOTE": f"sc://127.0.0.1:{port}"}


def _environment(home):
    (home / "temporary").mkdir()
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "SPARK_"))}
    return inherited | {
        "SPARK_HOME": str(SPARK),
        "SPARK_CONF_DIR": str(home),
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_DIRS": str(home / "temporary"),
        "SPARK_DAEMON_JAVA_OPTS": QUICK_JVM,
        "TMPDIR": str(home / "temporary"),
        "NO_PROXY": "127.0.0.1",
        # Left to its own credentials, a driver finds a closed port.
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_port()}",
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def _write_defaults(home, master_port):
    library = Path(os.environ["S3A_JARS"])
    jars = [*library.rglob("hadoop-aws-*.jar"), *library.rglob("aws-java-sdk-bundle-*.jar")]
    assert len(jars) == 2, "make test-lake fetches Hadoop's S3 connector"
    settings = {
        "spark.master": f"spark://127.0.0.1:{master_port}",
        "spark.master.rest.enabled": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        # This connector is older than Spark's Hadoop, and lacks these reads.
        "spark.hadoop.parquet.hadoop.vectored.io.enabled": "false",
    }
    for role in ("driver", "executor"):
        settings[f"spark.{role}.extraClassPath"] = os.pathsep.join(map(str, jars))
        settings[f"spark.{role}.extraJavaOptions"] = QUICK_JVM
    (home / "spark-defaults.conf").write_text("".join(f"{name} {value}\n" for name, value in settings.items()))


def _store_settings(home, endpoint):
    settings = {
        "endpoint": endpoint,
        "endpoint.region": "us-east-1",
        "access.key": "test",
        "secret.key": "test",
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "path.style.access": "true",
        "change.detection.mode": "none",
        "buffer.dir": home / "temporary",
    }
    # Hadoop's own defaults for these have units, which the older connector cannot read.
    for duration in ("connection.timeout", "connection.establish.timeout", "connection.request.timeout"):
        settings[duration] = 60_000
    settings |= {"threads.keepalivetime": 60, "multipart.purge.age": 86_400}
    return {f"fs.s3a.{name}": value for name, value in settings.items()}
