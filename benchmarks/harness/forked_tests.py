"""Runs pytest in a forked process, which spares it the seconds that importing torch takes."""

import contextlib
import gc
import importlib
import multiprocessing
import os
import signal
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import coverage
import pytest

_OPTIONS = ["-q", "-p", "no:cacheprovider", "-p", "no:logging", "--tb=no"]


class Survey(NamedTuple):
    seconds: dict[str, float]  # by test
    tests: dict[str, dict[int, list[str]]]  # by file and line, those that run it
    libraries: list[str]  # the installed modules that they import
    failed: set[str]


class _Recorder:
    """A pytest plugin."""

    def __init__(self, package: Path) -> None:
        self.coverage = coverage.Coverage(data_file=None, include=f"{package}/*")
        self.seconds: dict[str, float] = defaultdict(float)
        self.failed: set[str] = set()

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self.coverage.switch_context(nodeid)

    def pytest_runtest_logreport(self, report: Any) -> None:
        self.seconds[report.nodeid] += report.duration
        if report.failed:
            self.failed.add(report.nodeid)


def survey(package: Path, tests: list[str]) -> Survey:
    """Run `tests` on the code as it is. Those that fail, as some do in a forked process, are left out."""

    def record() -> Survey | None:
        recorder = _Recorder(package)
        with recorder.coverage.collect():
            if pytest.main([*_OPTIONS, *tests], [recorder]) > pytest.ExitCode.TESTS_FAILED:
                return None
        data = recorder.coverage.get_data()
        lines = {os.path.relpath(file): dict(data.contexts_by_lineno(file)) for file in data.measured_files()}
        modules = list(sys.modules.items())
        libraries = [name for name, module in modules if "site-packages" in str(vars(module).get("__file__"))]
        return Survey(dict(recorder.seconds), lines, libraries, recorder.failed)

    return _forked(record, None) or sys.exit("The tests cannot be run.")


def preload(libraries: list[str]) -> None:
    for name in libraries:
        with contextlib.suppress(Exception):
            importlib.import_module(name)


class _Watch:
    """A pytest plugin. It names each test as it starts, and kills the process if the test hangs."""

    def __init__(self, seconds: dict[str, float], log: IO[str]) -> None:
        self._seconds, self._log = seconds, log

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        print(nodeid, file=self._log, flush=True)
        signal.setitimer(signal.ITIMER_VIRTUAL, 5 + 3 * self._seconds.get(nodeid, 0))


def first_to_fail(tests: list[str], known: Survey) -> str | None:
    """A break that stops the package from loading counts against the first test."""
    with tempfile.TemporaryFile("w+") as log:
        timeout = 60 + 5 * sum(known.seconds[test] for test in tests)
        if _forked(
            lambda: pytest.main([*_OPTIONS, "-x", *tests], [_Watch(known.seconds, log)]) == 0, timeout
        ):
            return None
        log.seek(0)
        return [tests[0], *log.read().splitlines()][-1]


def _forked(work: Callable[[], Any], timeout: float | None) -> Any:
    """None if the work crashes or takes too long."""
    ours, theirs = multiprocessing.Pipe()

    def silently() -> None:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        theirs.send(work())

    gc.freeze()  # or the child would spend its time walking torch's objects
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
