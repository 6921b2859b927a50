"""Runs pytest in a forked process, which spares it the seconds that importing torch takes."""

import contextlib
import importlib
import multiprocessing
import os
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import coverage
import pytest

_OPTIONS = ["-q", "-p", "no:cacheprovider", "-p", "no:logging", "--tb=no"]


class Survey(NamedTuple):
    seconds: dict[str, float]  # by test
    tests: dict[str, dict[int, list[str]]]  # by file and line, those that run it
    libraries: list[str]  # the installed modules that they import


class _Recorder:
    """A pytest plugin."""

    def __init__(self, package: Path) -> None:
        self.coverage = coverage.Coverage(data_file=None, include=f"{package}/*")
        self.seconds: dict[str, float] = defaultdict(float)

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self.coverage.switch_context(nodeid)

    def pytest_runtest_logreport(self, report: Any) -> None:
        self.seconds[report.nodeid] += report.duration


def survey(package: Path, tests: list[str]) -> Survey:
    """Run `tests` on the code as it is. They must pass."""

    def record() -> Survey | None:
        recorder = _Recorder(package)
        with recorder.coverage.collect():
            if pytest.main([*_OPTIONS, *tests], [recorder]):
                return None
        data = recorder.coverage.get_data()
        lines = {os.path.relpath(file): dict(data.contexts_by_lineno(file)) for file in data.measured_files()}
        modules = list(sys.modules.items())
        libraries = [name for name, module in modules if "site-packages" in str(vars(module).get("__file__"))]
        return Survey(dict(recorder.seconds), lines, libraries)

    return _forked(record, None) or sys.exit("The tests fail without any mutation.")


def preload(libraries: list[str]) -> None:
    for name in libraries:
        with contextlib.suppress(Exception):
            importlib.import_module(name)


def all_pass(tests: list[str], timeout: float) -> bool:
    return bool(_forked(lambda: pytest.main([*_OPTIONS, "-x", *tests]) == 0, timeout))


def _forked(work: Callable[[], Any], timeout: float | None) -> Any:
    """None if the work crashes or takes too long."""
    ours, theirs = multiprocessing.Pipe()

    def silently() -> None:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        theirs.send(work())

    process = multiprocessing.get_context("fork").Process(target=silently)
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(timeout) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()
