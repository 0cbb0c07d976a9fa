"""The models that the options ask for."""

import inspect
import math
import re
from argparse import Namespace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import pymc as pm

from carpm import models
from carpm.base import CarpmError, check_choice, listing, suggestion, warnings_about
from carpm.cli.study import Study
from carpm.models.families import FAMILIES

DEFAULT_MODELS = ["independent", "car", "sar", "icar"]
PANEL_MODELS = ["independent", "sar", "spatial_lag"]
# The econometricians' names. An error_W of True stands for the run's graph.
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "slx": ("independent", {"durbin": True}),
    "sdem": ("sar", {"durbin": True}),
    "sdm": ("spatial_lag", {"durbin": True}),
    "sac": ("spatial_lag", {"error_W": True}),
    "gns": ("spatial_lag", {"durbin": True, "error_W": True}),
}
MODEL_OPTIONS = [
    "kind",
    "exposure",
    "prior",
    "durbin",
    "family",
    "field",
    "trials",
    "censored",
    "se",
    "se_transformed",
    "parts",
    "future",
    "link",
    "zeros",
    "time",
    "effects",
]


class Candidate(NamedTuple):
    template: str
    arguments: dict[str, Any]
    outcome: str | None = None  # the column that splits the table
    between: str = "correlated"

    @property
    def has_counts(self) -> bool:
        return self.template == "glmm" and FAMILIES[self.arguments.get("family", "poisson")].counts

    def needs_graph(self, formula: str) -> bool:
        if self.template == "glmm":
            return self.arguments.get("field") != "none" or bool(re.search(r"\b(spatial|spacetime)\s*\(", formula))
        return _parameters(self.template)["W"].default is not None or "durbin" in self.arguments or "lag(" in formula

    def build(self, formula: str, study: Study) -> pm.Model:
        arguments = self.arguments | ({"error_W": study.graph} if "error_W" in self.arguments else {})
        template = partial(getattr(models, self.template), formula, W=study.graph, area=study.area, **arguments)
        if self.outcome is None:
            return template(study.data)
        if self.outcome not in study.data.columns or study.data[self.outcome].isna().any():
            hint = suggestion(self.outcome, study.data.columns)
            raise CarpmError(f"--outcome {self.outcome} must be a column of the table, with no empty cell.{hint}")
        outcomes = {}
        for name, rows in study.data.groupby(study.data[self.outcome].astype(str)):
            with warnings_about(f"Outcome {name!r}"):
                outcomes[name] = template(rows.drop(columns=self.outcome))
        return models.joint(outcomes, self.between)


def candidates(options: Namespace) -> dict[str, Candidate]:
    """By the names that their results will have."""
    given = {key: value for key in MODEL_OPTIONS if (value := getattr(options, key, None)) is not None}
    if options.command == "fit":
        templates = [options.model or ("spatial_lag" if options.time else "car")]
    elif options.models or options.time:
        templates = options.models or PANEL_MODELS
    else:
        templates = ["glmm"] if "family" in given or "field" in given or options.outcome else DEFAULT_MODELS
    found: dict[str, Candidate] = {}
    for name in templates:
        template, fixed = VARIANTS.get(name, (name, {}))
        arguments = {key: value for key, value in given.items() if key in _parameters(template)} | fixed
        if options.command == "compare" and template == "glmm":
            found |= _mixed_models(arguments)
        elif options.command == "compare" and "family" in arguments and "glmm" not in templates:
            found |= {f"{name}_{own}": Candidate(template, arguments | {"family": own}) for own in arguments["family"]}
        else:  # beside a glmm, --family is the glmm's
            is_glmms = options.command == "compare" and "family" in arguments
            found[name] = Candidate(template, {k: v for k, v in arguments.items() if not (is_glmms and k == "family")})
    if options.time and (unable := [name for name, own in found.items() if "time" not in own.arguments]):
        raise CarpmError(
            f"--time does not apply to {listing(unable)}. A panel takes {listing([*PANEL_MODELS, *VARIANTS])}."
        )
    for key in given:
        if not any(key in candidate.arguments for candidate in found.values()):
            raise CarpmError(
                f"--{key.replace('_', '-')} does not apply to the {' or '.join(found)} model. Leave it out."
            )
    if (options.outcome and templates != ["glmm"]) or (options.between and not options.outcome):
        raise CarpmError("--outcome joins models from --model glmm, and --between says how. Give the one before each.")
    if options.outcome:
        kinds = dict.fromkeys(options.between or ["correlated"])
        found = {
            f"{name}_{k}": own._replace(outcome=options.outcome, between=k)
            for name, own in found.items()
            for k in kinds
        }
    writes_risks = options.out and all(candidate.has_counts for candidate in found.values())
    if options.adjusted is not None and not writes_risks:
        flag = "--adjust-for" if isinstance(options.adjusted, list) else "--adjusted" if options.adjusted else "--crude"
        raise CarpmError(f"{flag} is for the relative risks that --out writes for a glmm of counts. Leave it out.")
    if options.mask_below is not None and not (writes_risks and options.mask_below >= 0):
        raise CarpmError("--mask-below takes 0 or more, and is for the report that --out writes for a glmm of counts.")
    if len(found) > 1 and len({candidate.has_counts for candidate in found.values()}) > 1:
        raise CarpmError("Models of counts cannot be compared with Gaussian ones. Compare each kind on its own.")
    _check_report_options(options, list(found.values()))
    return found


def _check_report_options(options: Namespace, found: list[Candidate]) -> None:
    for name in ("title", "names", "threshold", "by"):
        if getattr(options, name) is not None and not options.out:
            raise CarpmError(f"--{name} is for the results that --out writes. Give --out DIR too.")
    if options.by is not None and any(candidate.template != "glmm" for candidate in found):
        raise CarpmError("--by is for the risks or means of --model glmm. For a panel of another model, use --time.")
    if options.threshold is not None and not math.isfinite(options.threshold):
        raise CarpmError("--threshold must be a finite number.")
    if options.threshold is not None and options.threshold <= 0 and found[0].has_counts:
        raise CarpmError("For counts --threshold is a relative risk, such as 1.5, and must be above 0.")


def _mixed_models(arguments: dict[str, Any]) -> dict[str, Candidate]:
    """Each family with each field, and each with only the options that it takes."""
    found = {}
    for family, field in product(arguments.get("family", ["poisson"]), arguments.get("field", ["bym2"])):
        check_choice("family", family, FAMILIES)
        unused = {"exposure", "trials"} - {FAMILIES[family].size} | (set() if field in ("car", "sar") else {"kind"})
        unused |= set() if family == "gaussian" else {"se", "se_transformed", "link"}
        unused |= set() if FAMILIES[family].zeros else {"zeros"}
        own = {key: value for key, value in arguments.items() if key not in unused}
        found[f"{family}_{field}"] = Candidate("glmm", own | {"family": family, "field": field})
    return found


def _parameters(template: str) -> Any:
    return inspect.signature(getattr(models, template)).parameters
