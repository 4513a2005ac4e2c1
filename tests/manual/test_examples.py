"""Runs every example of the README and the manual, a page at a time and in its order.

python   runs among the names of the page's earlier examples
sh       runs in a shell, with this environment active
yaml     with a title, is saved under that name. Without one it is part of a settings file, and is trained with
text     must be in what the example before it printed
"""

import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

import earl_spark
from tests.manual import examples
from tests.support import ROOT

BLOCK = re.compile(r'^```(\w*)(?: title="([^"]*)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
PAGES = [page for page in (*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")) if "```" in page.read_text("utf-8")]
# These install, or run for many minutes. `.ci/run`, `make test-install` and `make bench` are what run them.
ELSEWHERE = re.compile(r"make |python3 -m venv|\.venv/bin/(pip|pre-commit) install|python -m benchmarks\.")


@dataclass
class Reader:
    names: dict
    capsys: pytest.CaptureFixture
    printed: str = ""

    def python(self, code, title):
        self.capsys.readouterr()
        exec(code, self.names)
        self.printed = self.capsys.readouterr().out

    def sh(self, commands, title):
        environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        for command in commands.splitlines():
            if ELSEWHERE.match(command):
                assert_exists(shlex.split(command, comments=True))
                continue
            done = subprocess.run(command, shell=True, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{command}\n{done.stderr[-3000:]}"
            self.printed = done.stdout

    def yaml(self, text, title):
        if title:
            Path(title).write_text(text, encoding="utf-8")
        else:
            settings = self.names["settings"] | self.names.get("defaults", {}) | yaml.safe_load(text)
            assert earl_spark.fit(**settings).summary["groups"][0]["value"]["rule"]["se"] > 0

    def text(self, expected, title):
        assert " ".join(expected.split()) in " ".join(self.printed.split()), self.printed[:3000]


def assert_exists(command):
    if command[0] == "make":
        assert f"\n{command[1]}:" in (ROOT / "Makefile").read_text()
    elif command[0] == "python":
        assert (ROOT / f"{command[2].replace('.', '/')}.py").exists()


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_the_examples_run(page, capsys):
    text = page.read_text("utf-8")
    blocks = BLOCK.findall(text)
    assert 2 * len(blocks) == text.count("```")
    reader = Reader(getattr(examples, page.stem, dict)(), capsys)
    for language, title, content in blocks:
        getattr(reader, language)(content, title)


def test_the_manual_builds_strictly_with_its_reference():
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", Path("site").absolute()]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    python = Path("site/reference/python.html").read_text("utf-8")
    assert [name for name in (*earl_spark.__all__, "explain", "tables") if f'.{name}"' not in python] == []
    assert "rule.max_share" in Path("site/reference/schema.html").read_text("utf-8")
    assert "--as-of" in Path("site/reference/commands.html").read_text("utf-8")
