"""The command line that the benchmarks share, and the writing of their results into the docs."""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

import torch
from cpuinfo import get_cpu_info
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
    threads, processor = threads or torch.get_num_threads(), get_cpu_info()["brand_raw"]
    return f"{processor}, {threads} thread{'s' * (threads > 1)}, torch {torch.__version__.split('+')[0]}"


def split_page(page: str, name: str) -> tuple[str, str, str]:
    """The text between the markers `<!-- name -->` and `<!-- /name -->` of a docs page, and all round it."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = (DOCS / page).read_text().split(opening)
    inside, after = rest.split(closing)
    return before + opening, inside, closing + after


def publish(args: argparse.Namespace, page: str, name: str, text: str) -> None:
    """Print `text`, and put it between its markers."""
    print(f"\n{text}\n", flush=True)
    if not args.no_write:
        before, _, after = split_page(page, name)
        (DOCS / page).write_text(f"{before}\n{text}\n{after}")


@cache
def _workers() -> ProcessPoolExecutor:
    os.environ["OMP_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def in_parallel(work: Callable[[Job], Outcome], jobs: Sequence[Job], label: str) -> Iterator[Outcome]:
    """On one single-threaded process for each core, so it is for runs that are not timed."""
    yield from tqdm(_workers().map(work, jobs), label, len(jobs), leave=False)
