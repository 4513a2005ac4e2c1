"""What Spark stores between passes, and what happens where it can store nothing."""

import logging
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse as sp

import earl_spark
from earl_spark.core.design import Design
from earl_spark.engines.spark import cells, codec, streaming
from earl_spark.study.scenarios import scenario
from earl_spark.workflows import pipeline
from tests.support import ONE_CANDIDATE, PARAMETRIC, SCENARIO, coefficients

COHORT = scenario(2, 1500, 0)
SETTINGS = SCENARIO | PARAMETRIC | {"rule": ONE_CANDIDATE, "folds": 2}
MATRIX = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 2**70, -0.0, float("inf"), "é", ("list", [])],
        {(1, None): Counter({"a": 2, None: 0}), 2: np.float32(1.5), "": np.bool_(True)},
        [MATRIX, MATRIX.T, MATRIX[::2, 1:], MATRIX[:0], np.array([2**64 - 1], np.uint64), np.zeros(3, bool)],
        pa.table({"label": pa.array(["a", None, "a"]).dictionary_encode(), "x": [1.0, None, 3.0]}).slice(1),
    ],
)
def test_a_block_comes_back_as_it_was(value):
    assert repr(codec.decode(codec.encode(value))) == repr(value)


def test_so_does_a_sparse_design():
    design = Design(MATRIX, sp.csr_matrix(np.eye(4)))
    np.testing.assert_array_equal(codec.decode(codec.encode(design)).to_array(), design.to_array())


@pytest.mark.parametrize(("module", "name"), [("os", "system"), ("earl_spark.core.design", "np")])
def test_only_the_packages_dataclasses_are_built(module, name):
    with pytest.raises(ValueError, match="damaged"):
        codec._built(["record", module, name, {}], np.zeros(0, np.uint8))


def test_what_is_not_data_is_not_stored():
    @dataclass
    class Foreign:
        x: int

    for value in (Foreign(1), np.array([len]), len):
        with pytest.raises(TypeError, match="cannot hold"):
            codec.encode(value)


@pytest.mark.parametrize("batch_rows", [1, 1000, 100_000])
def test_blocks_are_put_together_from_any_batches(batch_rows):
    blocks = [np.arange(size) for size in (0, 3_000_000 if batch_rows > 1 else 500, 120)]
    chunks = pa.concat_arrays([cells.in_chunks(codec.encode(block)) for block in blocks])
    assert len(chunks) == len(blocks) * cells.ROWS_OF_A_BLOCK
    rows = pa.table({"part": chunks.drop_null()})
    for block, content in zip(blocks, cells.from_chunks(rows.to_batches(batch_rows)), strict=True):
        np.testing.assert_array_equal(codec.decode(content), block)
    for torn in (rows.slice(2), rows.slice(0, 3)):
        with pytest.raises(ValueError, match="damaged"):
            list(cells.from_chunks(torn.to_batches(batch_rows)))


def test_input_is_read_ahead_while_output_is_stuck(monkeypatch):
    monkeypatch.setattr(streaming, "_PATIENCE_SECONDS", 0.001)
    read = []

    def inputs():
        for batch in range(3):
            read.append(batch)
            yield batch
        read.append("end")
        raise OSError("cut off")

    outputs = streaming.without_stalling(iter, inputs())
    assert next(outputs) == 0
    for _ in range(10_000):
        if "end" not in read:
            time.sleep(0.001)
    assert (read, next(outputs), next(outputs)) == ([0, 1, 2, "end"], 1, 2)
    with pytest.raises(OSError, match="cut off"):
        next(outputs)


@pytest.mark.parametrize("access", ["auto", "spark"])
def test_scratch_holds_encoded_blocks_alone(spark, monkeypatch, access):
    contents = []
    real = pipeline.evaluate_rules

    def look_first(*arguments):
        contents.extend(path.read_bytes() for path in Path("scratch").glob("*/*") if path.is_file())
        assert bool(contents) == (access == "auto")
        for path in Path("scratch").rglob("*.parquet"):
            contents.extend(b"".join(part.drop_null().to_pylist()) for part in pq.read_table(path).columns)
        return real(*arguments)

    monkeypatch.setattr(pipeline, "evaluate_rules", look_first)
    monkeypatch.setattr("earl_spark.io.tables.block_rows", lambda *_: 500)
    result = earl_spark.fit(COHORT, **SETTINGS, engine="spark", scratch="scratch", scratch_access=access)
    monkeypatch.undo()
    assert len([codec.decode(np.frombuffer(content, np.uint8)) for content in contents if content]) >= 18
    np.testing.assert_allclose(coefficients(result), coefficients(earl_spark.fit(COHORT, **SETTINGS)), atol=1e-9)


def test_a_source_that_changes_between_passes_is_noticed(spark, monkeypatch, caplog, tmp_path):
    monkeypatch.setattr("earl_spark.engines.spark.reach.has_local_master", lambda session: False)
    COHORT.round(3).to_csv("cohort.csv", index=False)
    frame = spark.read.csv(str(tmp_path / "cohort.csv"), header=True, inferSchema=True)
    weights = earl_spark.fit(frame, **SETTINGS).weights
    assert weights.count() == len(COHORT)
    real = pipeline.fit_rules

    def rewrite_first(*arguments):
        COHORT.round(3).assign(a=lambda rows: rows["a"].to_numpy()[::-1]).to_csv("cohort.csv", index=False)
        return real(*arguments)

    monkeypatch.setattr(pipeline, "fit_rules", rewrite_first)
    with pytest.raises(earl_spark.InputError, match="source changed"):
        earl_spark.fit(frame, **SETTINGS)
    with caplog.at_level(logging.CRITICAL), pytest.raises(Exception, match="source changed"):
        weights.count()


def test_a_group_too_large_for_arrow_is_refused_before_the_long_work(spark, monkeypatch):
    monkeypatch.setattr("earl_spark.engines.spark.blocks._MOST_ARROW_BYTES", 100_000)
    settings = SETTINGS | {"engine": "spark", "scratch_access": "spark"}
    assert earl_spark.fit(COHORT, **settings).summary["groups"][0]["fitting"] == "summed"
    monkeypatch.setattr(pipeline, "fit_nuisances", None)
    with pytest.raises(earl_spark.InputError, match="limit of 2 GB allows about 694 "):
        earl_spark.fit(COHORT, **settings, fitting="grouped")
