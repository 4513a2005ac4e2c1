"""The forecast on a made-up clock, and what a log, a real terminal and a real notebook are shown."""

import logging
import os
import re
import subprocess
import sys
import threading

import pytest

import earl_spark
from earl_spark.progress import tracker
from earl_spark.progress.forecast import Forecast, Planned, Step, duration_in_words
from tests.report.runs import BLEEDS, bleeds

PLAN = [Planned(Step.READING, 1), Planned(Step.NUISANCES, 3), Planned(Step.RULES, 2)]
WORK = """
import time, earl_spark.progress.forecast
from earl_spark.progress.forecast import Planned, Step
from earl_spark.progress.tracker import begin, tracking
earl_spark.progress.forecast.LEAST_SECONDS = 0.1
with tracking([Planned(Step.READING), Planned(Step.RULES, 30)]):
    begin(Step.READING, "Reading")
    time.sleep(0.5)
    begin(Step.RULES, "Fitting [red]<b>")
    time.sleep(2.2)
print("done")
"""


def test_the_time_left_follows_the_pace_so_far():
    forecast = Forecast(PLAN)
    forecast.begin(Step.READING, now=100)
    assert forecast.seconds_left(105) is None
    forecast.begin(Step.NUISANCES, now=110)
    assert [forecast.seconds_left(now) for now in (110, 120)] == [50, 40]
    # A step that overruns slows the pace, and is itself never thought to be done.
    assert forecast.seconds_left(180) == 0.25 * 70 + 2 * 20
    forecast.begin(Step.SCORING, now=180)
    forecast.begin(Step.RULES, now=180)
    assert forecast.seconds_left(180) == 40


def test_a_duration_is_no_finer_than_a_forecast():
    assert [duration_in_words(seconds) for seconds in (0, 33, 58, 170, 9000)] == [
        "5 s",
        "35 s",
        "1 min",
        "3 min",
        "2.5 h",
    ]


def test_a_log_gets_a_plain_line_for_each_step(caplog, capsys, monkeypatch):
    # A command that ran earlier in this process has set the logger up in its own way.
    monkeypatch.setattr(tracker.log, "handlers", [caplog.handler])
    monkeypatch.setattr(tracker.log, "propagate", False)
    monkeypatch.setattr("earl_spark.progress.forecast.LEAST_SECONDS", 1e-9)
    threads = threading.active_count()
    with caplog.at_level(logging.INFO, logger="earl_spark"):
        earl_spark.fit(bleeds(600), **BLEEDS)
    lines = [record.getMessage() for record in caplog.records if record.levelno == logging.INFO]
    assert [line.split()[0] for line in lines] == ["Reading", "Fitting", "Computing", "Tuning", "Estimating"]
    assert all(re.search(r"\(about \d+ s left in all\)$", line) for line in lines[1:])
    assert "\x1b" not in "".join(capsys.readouterr())
    with pytest.raises(earl_spark.InputError):
        earl_spark.fit(bleeds(600), **BLEEDS | {"outcome": "none"})
    assert threading.active_count() <= threads


def test_a_long_step_is_heard_from(monkeypatch):
    heard = threading.Event()
    monkeypatch.setattr(tracker, "_HEARTBEAT_SECONDS", 0)
    monkeypatch.setattr(tracker.log, "info", lambda _, prefix, *rest: prefix and heard.set())
    with tracker.tracking(PLAN):
        tracker.begin(Step.READING, "Reading")
        assert heard.wait(30)


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
@pytest.mark.parametrize("switch", ["", "off"])
def test_a_terminal_gets_a_bar_that_leaves_standard_output_alone(switch):
    reader, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm", "EARL_SPARK_PROGRESS": switch, "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(
        [sys.executable, "-c", WORK], stdout=subprocess.PIPE, stderr=terminal, env=environment
    ) as work:
        os.close(terminal)
        drawn = b""
        try:
            while chunk := os.read(reader, 65536):
                drawn += chunk
        except OSError:
            # That is how Linux tells that the other end has closed.
            os.close(reader)
        assert work.stdout.read().strip() == b"done"
    has_bar = bool(re.search(r"━.*Fitting \[red\]<b>.*about \d+ s left", drawn.decode()))
    assert has_bar == (switch != "off") == bool(drawn)


@pytest.mark.thorough
def test_a_notebook_gets_a_bar_that_is_gone_afterwards():
    import nbformat
    from nbclient import NotebookClient

    shown = []

    class Watching(NotebookClient):
        def process_message(self, message, *arguments):
            shown.append(message["content"].get("data", {}).get("text/html"))
            return super().process_message(message, *arguments)

    Watching(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(WORK)])).execute()
    *bars, last = [html for html in shown if html is not None]
    assert re.match(r'<progress value="0\.\d\d"></progress> Fitting \[red\]&lt;b&gt; <small>about', bars[0])
    assert last == ""
