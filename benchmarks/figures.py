"""Measure every figure that the docs quote. It takes two to three hours on two cores, which should be otherwise idle.

    python benchmarks/figures.py OUT [--published FOLDER] [--only NAME ...]

Each study's output goes to OUT/NAME.txt, under the commit, the machine and the versions that made it. A study whose
file is there is skipped, so a run that was stopped goes on. run.py says what the peers need, and published.py and
national.py what FOLDER holds.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

from run import GROUPS

ROOT = Path(__file__).resolve().parent.parent
FOLDER = "FOLDER"  # in a command, it stands for that of the published data
TIMED = {name: ["benchmarks/run.py", name] for name in GROUPS} | {
    "constants": ["benchmarks/constants.py"],
    "de_oliveira": ["benchmarks/papers.py", "de_oliveira"],
    "national": ["benchmarks/national.py", FOLDER],
    "national_dask": ["benchmarks/national.py", FOLDER, "dask"],
}
UNTIMED = {
    "references": ["tests/latent/nuts_references.py", "report"],
    "studies": ["tests/latent/study_references.py", "report"],
    "evidence_error": ["benchmarks/evidence_error.py"],
    "sbc": ["benchmarks/sbc.py"],
    "panel_coverage": ["benchmarks/panel_coverage.py", "100"],
    "convergence": ["benchmarks/convergence.py"],
    "zoo": ["benchmarks/zoo.py"],
    "pseudo": ["benchmarks/pseudo.py"],
    "more_priors": ["benchmarks/papers.py", "more"],
    "keefe": ["benchmarks/papers.py", "keefe"],
    "published": ["benchmarks/published.py", FOLDER],
}


def provenance() -> str:
    git = subprocess.run(["git", "describe", "--always", "--dirty"], cwd=ROOT, capture_output=True, text=True)
    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    versions = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numpy", "scipy", "spreg"))
    return (
        f"Commit {git.stdout.strip() or 'unknown'}, on {os.cpu_count()} cores of {next(iter(models), 'unknown')}\n"
        f"Python {platform.python_version()}, {versions}\n"
    )


def has_run(command: list[str], path: Path) -> bool:
    """The output gets its name only if the study succeeds."""
    unfinished, start = path.with_suffix(".unfinished"), time.perf_counter()
    with unfinished.open("w") as output:
        print(provenance(), file=output, flush=True)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
        status = subprocess.run([sys.executable, *command], cwd=ROOT, env=environment, stdout=output).returncode
    print(f"{path.stem}: {'FAILED after ' if status else ''}{time.perf_counter() - start:.0f} s", flush=True)
    if status == 0:
        unfinished.rename(path)
    return status == 0


def main() -> None:
    studies = TIMED | UNTIMED
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--published", type=Path, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=list(studies), default=list(studies), metavar="NAME")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    left = []
    for name in options.only:
        path, command = options.out / f"{name}.txt", studies[name]
        if path.exists():
            continue
        if FOLDER in command:
            if options.published is None:
                left.append(f"{name}, which needs --published")
                continue
            command = [str(options.published.resolve()) if word == FOLDER else word for word in command]
        if not has_run(command, path):
            left.append(name)
    sys.exit(f"Not measured: {'; '.join(left)}" if left else 0)


if __name__ == "__main__":
    main()
