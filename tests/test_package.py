import subprocess
import sys
from pathlib import Path

import carpm

ROOT = Path(__file__).parent.parent


def test_importing_is_light_and_changes_nothing():
    script = """
import sys, warnings, carpm
carpm.Neighbors.lattice(3, 3).rho_bounds()
from carpm.cli.main import parser
parser().format_help()
assert not {"pymc", "pytensor", "arviz"} & set(sys.modules)
import cloudpickle, pymc, pymc.model_graph, pytensor

def state():
    modules = [module for name, module in sys.modules.items() if name.split(".")[0] in ("pymc", "cloudpickle")]
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    return {(id(owner), name): value for owner in modules + classes for name, value in vars(owner).items()}

before, settings = state(), (str(pytensor.config.mode), pytensor.config.floatX)
carpm.models.car, carpm.ops.jeffreys, carpm.sample
now = state()
assert not [name for (owner, name), value in before.items() if callable(value) and now[owner, name] is not value]
assert settings == (str(pytensor.config.mode), pytensor.config.floatX) and "jax" not in sys.modules
assert not [kind for kind in cloudpickle.Pickler.dispatch_table if kind.__module__.startswith("carpm")]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_has_a_docstring():
    modules = [carpm, carpm.models, carpm.priors, carpm.ops, carpm.plots, carpm.datasets]
    assert [name for module in modules for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_the_layers_hold():
    command = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"
    subprocess.run([sys.executable, "-c", command], cwd=ROOT, check=True)
