"""Fill in the page. Its template escapes all text, and its policy lets it fetch nothing and run only its own script."""

import base64
import hashlib
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from carpm.base import replacing

SCRIPTS = ("elements", "values", "map", "view", "pointer", "course", "pin", "search", "table", "main")


def write_page(path: Path, **content: Any) -> None:
    assets = files("carpm.reporting") / "assets"
    template, style = ((assets / f"report.{kind}").read_text("utf-8") for kind in ("html", "css"))
    script = "\n".join((assets / "script" / f"{name}.js").read_text("utf-8") for name in SCRIPTS)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = environment.from_string(template).render(content, style=style, script=script, script_digest=digest)
    with replacing(path) as scratch:
        scratch.write_bytes(page.encode("utf-8", "replace"))
