"""The command line that the benchmarks share, and the writing of their results into the docs."""

import argparse
import multiprocessing
import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from tqdm import tqdm

DOCS = Path(__file__).parents[2] / "docs"
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


def arguments(
    description: str | None, data: bool = False, seeds: bool = True, store: bool = False
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--no-write", action="store_true", help="print the results and leave the docs alone")
    if data:
        parser.add_argument(
            "--data-dir", type=_folder, required=True, help="laid out as in docs/benchmarks.md"
        )
    if seeds:
        parser.add_argument("--seeds", type=int, default=3)
    if store:
        parser.add_argument(
            "--store", type=Path, help="a file that keeps finished runs; delete it when code changes"
        )
    return parser


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def hardware(threads: int | None = None) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    threads = threads or torch.get_num_threads()
    processor = model[1] if model else platform.machine()
    return f"{processor}, {threads} thread{'s' * (threads > 1)}, torch {torch.__version__.split('+')[0]}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """In Markdown, for the benchmarks that must run with torch alone."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def publish(args: argparse.Namespace, page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the markers `<!-- name -->` and `<!-- /name -->` of a docs page."""
    print(f"\n{text}\n", flush=True)
    if not args.no_write:
        path, opening, closing = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
        before, rest = path.read_text().split(opening)
        path.write_text(f"{before}{opening}\n{text}\n{closing}{rest.split(closing)[1]}")


class Workers:
    """One single-threaded process per core, for runs that are not timed."""

    def __enter__(self) -> "Workers":
        os.environ["OMP_NUM_THREADS"] = "1"
        self._pool = multiprocessing.get_context("spawn").Pool()
        return self

    def __exit__(self, *error: Any) -> None:
        self._pool.terminate()

    def each(self, work: Callable[[Job], Outcome], jobs: Sequence[Job], label: str) -> Iterable[Outcome]:
        return tqdm(self._pool.imap(work, jobs), label, len(jobs), leave=False)

    def map(self, work: Callable[[Job], Outcome], jobs: Sequence[Job], label: str) -> list[Outcome]:
        return list(self.each(work, jobs, label))
