"""Every example in the README and the manual runs.

A page's blocks run in order, in one namespace and one empty folder. Python blocks run as they
stand, and so do the `ssfilters` commands of shell blocks. A series that the reader is to download
is replaced by a short simulated one. Of the other commands, what they name must exist.
"""

import ast
import re
import shlex
import textwrap
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ssfilters.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

FENCE = re.compile(r"^ *(```+|~~~+) *(\w*)[^\n]*\n(.*?)^ *\1 *$", re.MULTILINE | re.DOTALL)
SHELLS = {"bash", "console", "sh", "shell"}
NOT_CODE = {"csv", "json", "text", "toml"}
SETUP_COMMANDS = {".", "cd", "export", "git", "pip", "source"}


def prices(*names):
    """Weekly prices whose volatility wanders."""
    rng = np.random.default_rng(1)
    level = np.sin(np.arange(150) / 8)[:, None]
    returns = np.exp(level) * rng.standard_t(5, (150, len(names)))
    return dict(zip(names, 100 * np.exp(returns.cumsum(axis=0).T / 100), strict=True))


def rates(name):
    """Weekly interest rates, in percent."""
    return {name: 5 * np.exp(0.02 * np.random.default_rng(1).normal(size=40).cumsum())}


DOWNLOADS = {
    "DEXJPUS.csv": prices("DEXJPUS"),
    "prices.csv": prices("Close"),
    "eurofxref-hist.csv": prices("USD", "JPY", "GBP"),
    "WTB3MS.csv": rates("WTB3MS"),
}


def blocks(text):
    """Each fenced block's language, the number of lines before its code, and its code."""
    for found in FENCE.finditer(text):
        yield found[2], text.count("\n", 0, found.start(3)), textwrap.dedent(found[3])


def commands(language, code):
    """The words of each command, without variable settings and redirections."""
    for line in code.replace("\\\n", " ").splitlines():
        if language == "console" and not line.startswith("$ "):
            continue
        lexer = shlex.shlex(line.removeprefix("$ "), posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        words = iter(lexer)
        while command := list(takewhile(lambda word: word not in ("&&", ";"), words)):
            while command and re.match(r"\w+=", command[0]):
                del command[0]
            if command:
                yield list(takewhile(lambda word: word not in ("|", ">", ">>"), command))


def run_command(words):
    program, arguments = Path(words[0]).name.removesuffix("3"), words[1:]
    if program == "python" and arguments[0] == "-m":
        program, arguments = arguments[1], arguments[2:]
        assert find_spec(program), f"there is no module {program}"
        if program != "ssfilters":
            return
    if program == "ssfilters":
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, f"{shlex.join(words)} failed:\n{result.output}"
    elif program == "make":
        targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
        assert arguments[0] in targets, f"there is no target {arguments[0]}"
    elif program in ("python", "pytest"):
        for path in (word.split("::")[0] for word in arguments if re.match(r"\w+/", word)):
            assert path.startswith("out/") or (ROOT / path).exists(), f"there is no file {path}"
    else:
        assert program in SETUP_COMMANDS | {"jupyter"}, f"cannot check {shlex.join(words)}"


def run_page(page):
    text = page.read_text(encoding="utf-8")
    for name, columns in DOWNLOADS.items():
        if name in text:
            table = pd.DataFrame(columns).round(4)
            table.index = pd.date_range(end="1996-08-30", periods=len(table), freq="W-FRI")
            table.to_csv(name, index_label="observation_date")
    namespace = {"__name__": "__main__"}
    for language, offset, code in blocks(text):
        if language == "python":
            tree = ast.increment_lineno(ast.parse(code), offset)
            exec(compile(tree, str(page), "exec"), namespace)
        elif language in SHELLS:
            for words in commands(language, code):
                run_command(words)
        else:
            assert language in NOT_CODE, f"line {offset}: label the block python, sh or text"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RATDENS_DATA", raising=False)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_examples_run(page):
    run_page(page)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("```python\nx = 1\n```\n- item\n\n  ```python\n  assert x == 2, 'seen'\n  ```\n", "seen"),
        ("```sh\ncd here && A=1 ssfilters \\\n  --wrong | head  # note\n```\n", "--wrong failed"),
        ("```console\n$ python -m ssfilters nothing\noutput\n```\n", "nothing failed"),
        ("```sh\nmake nothing\n```\n", "no target"),
        ("```sh\npython benchmarks/nothing.py\n```\n", "no file"),
        ("```\nssfilters --help\n```\n", "label the block"),
    ],
)
def test_a_broken_example_is_caught(text, message, tmp_path):
    (page := tmp_path / "page.md").write_text(text)
    with pytest.raises(AssertionError, match=message):
        run_page(page)
