"""Runs every Python snippet in the README, the docs and the docstrings."""

import doctest
import importlib
import pkgutil
import re
import sys
import types
from pathlib import Path

import pytest

import torch_sso

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page):
    """Each with the output that is shown right below it, if any."""
    return re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(), re.DOTALL)


NUMBER = r"-?\d[-+\d.e]*\d|\d"


def assert_prints_about(printed, shown):
    """The words are the same. Rounding changes a run's path, so a figure may be off by a fifth, and one that
    is printed as a power of ten by a factor of 30.
    """
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split()
    for ours, theirs in zip(re.findall(NUMBER, printed), re.findall(NUMBER, shown)):
        if "e" in theirs:
            assert 1 / 30 <= float(ours) / float(theirs) <= 30, printed
        else:
            assert float(ours) == pytest.approx(float(theirs), rel=0.2), printed


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run_in_order_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("snippets")
    monkeypatch.setitem(sys.modules, "snippets", module)
    for snippet, shown in snippets(page):
        exec(compile(snippet, page.name, "exec"), vars(module))
        printed = capsys.readouterr().out
        if shown:
            assert_prints_about(printed, shown)
    assert any(getattr(value, "__module__", "").startswith("torch_sso") for value in vars(module).values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(torch_sso.__path__, "torch_sso.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0 == sum(result.failed for result in results)


def test_troubleshooting_has_every_reason_and_quotes_real_warnings():
    page = (ROOT / "docs/troubleshooting.md").read_text()
    assert all(f"`{reason.value}`" in page for reason in torch_sso.report.StopReason)
    source = "".join(path.read_text() for path in (ROOT / "torch_sso").rglob("*.py"))
    source = re.sub(r'"\n +f?"', "", source)  # joins a message's lines
    quotes = re.findall(r"^\| (.+?) \|", page.partition("## By warning")[2], re.MULTILINE)[1:]
    assert quotes and [quote for quote in quotes if quote not in source] == []
