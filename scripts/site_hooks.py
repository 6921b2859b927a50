"""MkDocs hooks that make a site of pages which also read well in the repository."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)


def api_pages() -> dict[str, str]:
    """The page of each public module."""
    found = [*(ROOT / "torch_sso").glob("[a-z]*.py"), *(ROOT / "torch_sso").glob("[a-z]*/__init__.py")]
    names = {path.parent.name if path.stem == "__init__" else path.stem for path in found}
    modules = ["torch_sso", *(f"torch_sso.{name}" for name in sorted(names))]
    return {module: module.replace(".", "/") + ".md" for module in modules}


def on_config(config: MkDocsConfig) -> None:
    *pages, last = config.nav or []
    config.nav = [*pages, {"API reference": [{module: page} for module, page in api_pages().items()]}, last]


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {page: f"# {module}\n\n::: {module}\n" for module, page in api_pages().items()}
    for page, source in {"index.md": "README.md", "CHANGELOG.md": "CHANGELOG.md"}.items():
        pages[page] = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A benchmark's marker would count as a row of the table above it."""
    markdown = markdown.replace("](../CHANGELOG", "](CHANGELOG")
    return re.sub(r"^<!-- .* -->$", "", markdown, flags=re.MULTILINE)


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become MathML, which a browser draws without a script or a download."""

    def mathml(match: re.Match[str]) -> str:
        return str(convert(html.unescape(match[2]), display="block" if match[1] == "[" else "inline"))

    return _FORMULA.sub(mathml, content)
