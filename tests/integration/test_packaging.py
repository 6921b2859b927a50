import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_wheel_holds_the_library_alone_and_imports_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    for package in ("torch_sso", "examples", "benchmarks"):
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    install = [
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        target,
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, timeout=120)

    def files(folder):
        return {
            path.relative_to(folder)
            for path in (folder / "torch_sso").rglob("*.py*")
            if path.suffix != ".pyc"
        }

    assert files(target) == files(ROOT) and (target / "torch_sso" / "py.typed").exists()
    assert [path.name for path in target.iterdir() if path.suffix != ".dist-info"] == ["torch_sso"]
    code = "import sys, torch_sso; print(torch_sso.__file__, 'tensorboard' in sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=target, capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == [str(target / "torch_sso" / "__init__.py"), "False"]
