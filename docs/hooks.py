"""Give MkDocs the pages that are not in docs/: the README, the changelog, the zoo, the notebooks and the reference."""

import re
from collections.abc import Iterator
from importlib import import_module
from inspect import ismodule
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
PUBLIC = ["carpm", "carpm.models", "carpm.plots", "carpm.priors", "carpm.datasets", "carpm.ops"]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, content in [*readmes(), *notebooks(), *reference()]:
        files.append(File.generated(config, path, content=content))
    for script in sorted(ROOT.glob("models/*.py")):
        page = f"# {script.name}\n\n```python\n{script.read_text()}```\n"
        path = f"models/{script.stem}.md"
        files.append(File.generated(config, path, content=page, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links are written for the repository. On the site docs/ is the root, and scripts and notebooks are pages."""
    markdown = re.sub(r"\]\((\.\./)?docs/", r"](\1", markdown)
    markdown = re.sub(r"\]\(\.\./(models|notebooks)/", r"](\1/", markdown)
    markdown = re.sub(r"\]\(([\w/]+)\.(?:py|ipynb)\)", r"](\1.md)", markdown)
    # GitHub needs a bar in a table's code escaped, and Python-Markdown would print the backslash.
    return re.sub(r"`[^`\n]*`", lambda code: code[0].replace(r"\|", "|"), markdown)


def readmes() -> Iterator[tuple[str, str]]:
    yield "index.md", (ROOT / "README.md").read_text()
    yield "CHANGELOG.md", (ROOT / "CHANGELOG.md").read_text()
    yield "models/README.md", (ROOT / "models" / "README.md").read_text()


def notebooks() -> Iterator[tuple[str, str | bytes]]:
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        page, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        yield f"notebooks/{path.stem}.md", page
        yield from ((f"notebooks/{name}", picture) for name, picture in resources["outputs"].items())


def reference() -> Iterator[tuple[str, str]]:
    for name in PUBLIC:
        module = import_module(name)
        members = [member for member in module.__all__ if not ismodule(getattr(module, member))]
        yield f"reference/{name}.md", "\n\n".join([f"# {name}", *(f"::: {name}.{member}" for member in members)])
