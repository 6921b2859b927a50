"""Breaks a package in small ways, with Cosmic Ray's operators, and prints each break that the tests let pass.

Cosmic Ray's own runner would start torch and run every test for each of thousands of breaks. Here a break
meets the tests that run its line: those that caught its neighbours, and then the quickest. It all happens in
a copy of the project.
"""

import argparse
import difflib
import os
import random
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from cosmic_ray.ast import ast_nodes, get_ast_from_path
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator

from harness.forked_tests import Survey, first_to_fail, preload, survey

_ROOT = Path(__file__).parents[1]
# Most other operators only make code that cannot run, such as a shift of floats.
_OPERATORS = [
    *(f"ReplaceBinaryOperator_{swap}" for swap in ("Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul")),
    *(f"ReplaceComparisonOperator_{swap}" for swap in ("Lt_Gt", "LtE_Gt", "Gt_Lt", "GtE_Lt", "Eq_NotEq")),
    *(f"ReplaceUnaryOperator_Delete_{name}" for name in ("USub", "Invert", "Not")),
    *("ReplaceTrueWithFalse", "ReplaceFalseWithTrue", "ReplaceAndWithOr", "ReplaceOrWithAnd"),
    *("NumberReplacer", "ZeroIterationForLoop"),
]
_LIKELY = 4  # tests that get a process of their own first, because collecting them all takes longer


class Mutant(NamedTuple):
    file: Path
    line: int
    source: str  # of the whole file, broken
    change: str  # the lines before and after


def mutants(package: Path) -> Iterator[Mutant]:
    for path in sorted(package.rglob("*.py")):
        sound, nodes = path.read_text(), list(ast_nodes(get_ast_from_path(path)))
        for name in _OPERATORS:
            make = get_operator(f"core/{name}")
            lines = [start[0] for node in nodes for start, _ in make().mutation_positions(node)]
            # A number comes twice, one more and one less, and the first says as much as both.
            for index in range(0, len(lines), 2 if name == "NumberReplacer" else 1):
                broken = mutate_code(sound, make(), index)
                changes = list(difflib.unified_diff(sound.splitlines(), broken.splitlines(), n=0))
                yield Mutant(path, lines[index], broken, "\n".join(changes[3:]))


class Hunt:
    """Tries breaks, each against `seconds` of tests, and remembers which tests catch them."""

    def __init__(self, known: Survey, seconds: float) -> None:
        self._known, self._seconds = known, seconds
        self._catches: dict[str, list[Mutant]] = defaultdict(list)

    def catches(self, mutant: Mutant) -> bool:
        tests, sound = self._tests_for(mutant), mutant.file.read_text()
        mutant.file.write_text(mutant.source)
        try:
            for part in filter(None, (tests[:_LIKELY], tests[_LIKELY:])):
                if catcher := first_to_fail(part, self._known):
                    self._catches[catcher].append(mutant)
                    return True
        finally:
            mutant.file.write_text(sound)
        return False

    def _tests_for(self, mutant: Mutant) -> list[str]:
        """A line that runs only on import, or not at all, meets the tests of its whole file."""
        lines, seconds = self._known.tests.get(str(mutant.file), {}), self._known.seconds
        tests = set(lines.get(mutant.line, ())) - {""} or set().union(*lines.values()) - {""}
        costs, spent = {}, defaultdict[str, float](float)
        for test in sorted(tests - self._known.failed, key=lambda test: (seconds[test], test)):
            spent[function := test.split("[")[0]] += seconds[test] + 0.02  # so that every function has a turn
            near = (9 / (3 + abs(m.line - mutant.line)) for m in self._catches[test] if m.file == mutant.file)
            costs[test] = spent[function] / (1 + len(self._catches[test]) + 30 * sum(near))
        ordered = sorted(costs, key=costs.__getitem__)
        starts = accumulate((seconds[test] for test in ordered), initial=0.0)
        return [test for test, start in zip(ordered, starts) if start < self._seconds]


def enter_copy(folder: str) -> None:
    for name in ("torch_sso", "tests", "examples"):
        shutil.copytree(_ROOT / name, Path(folder, name), ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(_ROOT / "pyproject.toml", folder)
    os.chdir(folder)
    sys.path.insert(0, folder)
    os.environ.update(OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("package", choices=["lqnsso", "projective_gd"])
    parser.add_argument("--tests", nargs="+", help="by default, the package's folder in tests/")
    parser.add_argument("--sample", type=int, help="try only so many breaks, drawn at random")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=30, help="of tests, for each break")
    parser.add_argument("--store", type=Path, help="a file that lists the breaks caught so far, to skip them")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, open(args.store or Path(folder, "store"), "a+") as store:
        store.seek(0)
        caught, left = set(store.read().splitlines()), 0
        enter_copy(folder)
        package = Path("torch_sso", args.package)
        known, every = survey(package, args.tests or [f"tests/{args.package}"]), list(mutants(package))
        for test in sorted(known.failed):
            print(f"{test} fails without any break, and is left out.", flush=True)
        sys.dont_write_bytecode = True  # a cached break could pass for the next one
        preload(known.libraries)
        chosen = random.Random(args.seed).sample(every, min(args.sample or len(every), len(every)))
        hunt = Hunt(known, args.seconds)
        for mutant in sorted(chosen):
            if (key := f"{mutant.file} {mutant.change!r}") in caught:
                continue
            if hunt.catches(mutant):
                print(key, file=store, flush=True)
            else:
                print(f"{mutant.file}:{mutant.line}\n{mutant.change}", flush=True)
                left += 1
    print(f"{left} of {len(chosen)} breaks passed the tests. There are {len(every)} in all.")


if __name__ == "__main__":
    main()
