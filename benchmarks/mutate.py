"""Breaks a package in small ways, with Cosmic Ray's operators, and prints each break that the tests let pass.

Cosmic Ray's own runner would start torch and run every test for each of thousands of breaks. Here a break
meets the tests that run its line, the quickest first. It all happens in a copy of the project.
"""

import argparse
import difflib
import os
import random
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cosmic_ray.ast import ast_nodes, get_ast_from_path
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator

from harness.forked_tests import Survey, all_pass, preload, survey

_ROOT = Path(__file__).parents[1]
# Most other operators only make code that cannot run, such as a shift of floats.
_OPERATORS = [
    *(f"ReplaceBinaryOperator_{swap}" for swap in ("Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul")),
    *(f"ReplaceComparisonOperator_{swap}" for swap in ("Lt_Gt", "LtE_Gt", "Gt_Lt", "GtE_Lt", "Eq_NotEq")),
    *(f"ReplaceUnaryOperator_Delete_{name}" for name in ("USub", "Invert", "Not")),
    *("ReplaceTrueWithFalse", "ReplaceFalseWithTrue", "ReplaceAndWithOr", "ReplaceOrWithAnd"),
    *("NumberReplacer", "ZeroIterationForLoop"),
]


class Mutant(NamedTuple):
    file: str
    line: int
    operator: str
    occurrence: int


def mutants(package: Path) -> Iterator[Mutant]:
    for path in sorted(package.rglob("*.py")):
        nodes = list(ast_nodes(get_ast_from_path(path)))
        for name in _OPERATORS:
            operator = get_operator(f"core/{name}")()
            lines = (start[0] for node in nodes for start, _ in operator.mutation_positions(node))
            yield from (Mutant(str(path), line, name, index) for index, line in enumerate(lines))


def tests_for(mutant: Mutant, known: Survey, seconds: float) -> list[str]:
    """A line that runs only on import, or not at all, meets the tests of its whole file."""
    lines = known.tests.get(mutant.file, {})
    tests = set(lines.get(mutant.line, ())) - {""} or {
        test for each in lines.values() for test in each if test
    }
    chosen = []
    for test in sorted(tests, key=lambda test: (known.seconds[test], test)):
        if seconds > 0:
            chosen.append(test)
        seconds -= known.seconds[test]
    return chosen


def survives(mutant: Mutant, tests: list[str], timeout: float) -> bool:
    """Prints the change if it does."""
    path = Path(mutant.file)
    sound = path.read_text()
    broken = mutate_code(sound, get_operator(f"core/{mutant.operator}")(), mutant.occurrence)
    path.write_text(broken)
    try:
        passed = not tests or all_pass(tests, timeout)
    finally:
        path.write_text(sound)
    if passed:
        changes = difflib.unified_diff(sound.splitlines(), broken.splitlines(), n=0)
        print(f"{mutant.file}:{mutant.line}", *list(changes)[3:], sep="\n", flush=True)
    return passed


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
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        enter_copy(folder)
        package = Path("torch_sso", args.package)
        known, every = survey(package, args.tests or [f"tests/{args.package}"]), list(mutants(package))
        sys.dont_write_bytecode = True  # a cached break could pass for the next one
        preload(known.libraries)
        random.Random(args.seed).shuffle(every)
        chosen, timeout = every[: args.sample], 60 + 3 * args.seconds
        left = sum(survives(each, tests_for(each, known, args.seconds), timeout) for each in chosen)
    print(f"{left} of {len(chosen)} breaks passed the tests. There are {len(every)} in all.")


if __name__ == "__main__":
    main()
