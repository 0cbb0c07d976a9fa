"""The manual's site. Its source is the whole repository, so that links are the same there as on the site."""

from sphinx.application import Sphinx

project = html_title = "carpm"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "models/README.md", "notebooks/*.ipynb"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks
autodoc_default_options = {"members": True, "imported-members": True}
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

CONTENTS = {
    "Fitting": "models disease-mapping terms several-outcomes econometrics distributions expectation-propagation",
    "Data": "tables neighbors command-line",
    "Results": "reports comparing predicting",
    "Examples": "../models/README ../notebooks/*",
    "Reference": "reference priors limits from-other-packages ../CHANGELOG",
    "Appendix": "methods performance validation coverage extending",
}


def add_contents(_: Sphinx, page: str, source: list[str]) -> None:
    """Append the sidebar's lists to the README, which GitHub would show as code."""
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            entries = "\n".join(name[3:] if name.startswith("../") else f"docs/{name}" for name in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{entries}\n```\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
