"""Time carpm and its peers side by side, and print the ratios. It takes about an hour.

    python benchmarks/run.py [south] [ml] [large] [million] [bym2] [reading] [ep] [ep_large] [nuts] [panels] [rows]
                             [joint] [econometrics] [command] [html]

Each workload runs in a process of its own with empty compilation caches, so its time includes compiling and its
memory is its own. A peer may use every core. It is timed in each of its ordinary forms, with BLAS's threads and
without, and the fastest counts. This needs carpm's `test` extra, pylgm 0.6.1, and R with spatialreg and TMB.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

CHILD = """
import importlib, json, resource, sys
module, _, name = sys.argv[1].rpartition(".")
result = getattr(importlib.import_module(module or "workloads"), name)(*json.loads(sys.argv[2]))
unit = 1 if sys.platform == "darwin" else 1024
print("\\n" + json.dumps(result | {"gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}))
"""
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
TMB_FORMS = [("CppAD", 1), ("TMBad", 1), ("TMBad", os.cpu_count())]  # its differentiation, and its threads
RELEASE = "5343809"
REPEATS = 5  # of a workload that takes seconds, since one such timing can be off by a half
Result = dict[str, float]


def measure(
    workload: str, *arguments: object, timeout: float | None = None, cache: str | None = None, **variables: str
) -> Result:
    """`variables` go into the environment."""
    label = " ".join([f"  {workload}{arguments}", *variables])
    with tempfile.TemporaryDirectory() as empty:
        cache = cache or empty
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache} | variables
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or each late import would be compiled on the clock
        command = [sys.executable, "-c", CHILD, workload, json.dumps(arguments)]
        try:
            done = subprocess.run(
                command,
                cwd=Path(__file__).parent,
                env=environment,
                capture_output=True,
                text=True,
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            print(f"{label}: stopped after {timeout:.0f} s", flush=True)
            return {"seconds": float("inf")}
    if done.returncode:
        sys.exit(f"{workload} failed:\n{done.stderr[-3000:]}")
    result = json.loads(done.stdout.splitlines()[-1])
    print(f"{label}: {_figures(result)}", flush=True)
    return result


def typical(workload: str, *arguments: object, cache: str | None = None, **variables: str) -> Result:
    """The medians over several processes."""
    results = [measure(workload, *arguments, cache=cache, **variables) for _ in range(REPEATS)]
    medians = {key: statistics.median(result[key] for result in results) for key in results[0]}
    print(f"  medians: {_figures(medians)}", flush=True)
    return medians


def _figures(result: Result) -> str:
    return ", ".join(f"{key} {value:.4g}" for key, value in result.items())


def report(what: str, ratio: float, target: str) -> None:
    print(f"{what}: {ratio:.4g} (target {target})", flush=True)


def rate(result: Result) -> float:
    return result["ess"] / result["seconds"]


def peer_runs(workload: str, forms: Iterable[tuple[object, ...]] = ((),), timeout: float | None = None) -> list[Result]:
    """Each form with one BLAS thread, and then with BLAS's default, which for small matrices can be far slower."""
    return [measure(workload, *form, timeout=timeout, **variables) for form in forms for variables in (ONE_THREAD, {})]


def quickest(results: Iterable[Result]) -> float:
    return min(result["seconds"] for result in results)


def first_and_again(workload: str, *arguments: object, **variables: str) -> list[float]:
    """ESS/s with empty caches, and then in a new process that finds them filled."""
    with tempfile.TemporaryDirectory() as cache:
        return [rate(measure(workload, *arguments, cache=cache, **variables)) for _ in range(2)]


def south() -> None:
    exact, nuts = rate(measure("template", "car", "exact")), first_and_again("template", "car", "nuts")
    runs = [first_and_again("pymc_car", **threads) for threads in (ONE_THREAD, {})]
    first, second = map(max, zip(*runs))
    report("CAR, exact: ESS/s over pm.CAR's best", exact / max(first, second), "1000")
    report("CAR, NUTS, first run: ESS/s over pm.CAR's best first run", nuts[0] / first, "50")
    report("CAR, NUTS, second run: ESS/s over pm.CAR's best second run", nuts[1] / second, "50")
    ours = rate(measure("template", "sar", "exact"))
    peer = max(map(rate, peer_runs("spatialreg_bayes", [("LU",), ("MC",)])))
    report("SAR, exact: ESS/s over spBreg_err's", ours / peer, "10")
    measure("template", "icar", "exact")


def ml() -> None:
    ours = measure("maximum_likelihood")["seconds"]
    spreg = quickest(peer_runs("spreg_ml", [(None, "ord"), (None, "lu")]))
    report("mle on South: spreg's time over ours", spreg / ours, "3")
    spatialreg = quickest(peer_runs("spatialreg_ml", [(None, "Matrix"), (None, "Matrix_J")]))
    report("mle on South: errorsarlm's time over ours", spatialreg / ours, "none")


def large() -> None:
    peer = quickest(peer_runs("spatialreg_ml", [(25_000, "Matrix"), (25_000, "Matrix_J")]))
    peer = min(peer, quickest(peer_runs("spreg_ml", [(25_000, "lu")], timeout=30 + 2 * peer)))
    ours = typical("large", 25_000, "sar", "auto")["seconds"]
    report("25,000 areas, SAR: the peer's time for a point estimate over ours", peer / ours, "10")
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
        busy = typical("large", 25_000, "sar", "auto")["seconds"]
        rival.kill()
    report("The same beside a busy core: time over that when idle", busy / ours, "2")
    for back_end in ("qdldl", "cholmod"):
        in_factorisations(100_000, back_end, "60, under 2 GB")
    measure("own_model", 100_000)


def million() -> None:
    in_factorisations(1_000_000, "cholmod", "80, under 8 GB")


def in_factorisations(n: int, back_end: str, target: str) -> None:
    timed = typical if n < 1_000_000 else measure
    unit = timed("factorisation", n, back_end)["seconds"]
    for model in ("car", "icar"):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (how("large", n, model, back_end, cache=cache)["seconds"] for how in (measure, timed))
        report(f"{n:,} areas, {model}, {back_end}: factorisations", warm / unit, target)
        report("The same, the first fit after installing", cold / unit, "none")


def bym2() -> None:
    ours = first_and_again("bym2")
    peer = map(max, zip(*(first_and_again("bym2_by_hand", **threads) for threads in (ONE_THREAD, {}))))
    for run, our_rate, peer_rate in zip(("first", "second"), ours, peer):
        report(f"BYM2, {run} run: ESS/s over the hand-written model's", our_rate / peer_rate, "2")
    small, middle, big = (measure("bym2_memory", n)["gb"] for n in (2_000, 26_000, 50_000))
    report(
        "BYM2: memory added by the second 24,000 areas over the first",
        (big - middle) / (middle - small),
        "near 1",
    )


def reading() -> None:
    small, big = (measure("reading", n)["seconds"] for n in (100_000, 1_000_000))
    report("Reading and matching: time for 1,000,000 areas over 100,000", big / small, "near 10")


def ep() -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold = measure("count_workloads.fit", "south", "ep", cache=cache)["seconds"]
        by_hand = typical("count_workloads.by_hand", cache=cache)["seconds"]
        south, carolina = (typical("count_workloads.fit", name, "ep", 4, cache=cache) for name in ("south", "nc_sids"))
    tmb = quickest(measure("count_workloads.tmb", *form, REPEATS) for form in TMB_FORMS)
    pylgm = quickest([typical("count_workloads.pylgm", **ONE_THREAD), measure("count_workloads.pylgm")])
    report("South by EP, the first fit after installing: time over TMB's", cold / tmb, "5")
    report("South by EP, written by hand: time over the template's", by_hand / south["seconds"], "1.5")
    for key, when, target in (("seconds", "in a new process", "1"), ("later", "later in that process", "0.6")):
        report(f"South by EP, {when}: time over TMB's", south[key] / tmb, target)
        report(f"North Carolina by EP, {when}: pylgm's time over ours", pylgm / carolina[key], "50")


def ep_large() -> None:
    with tempfile.TemporaryDirectory() as cache:
        measure("count_workloads.fit", "20000", "ep", cache=cache)  # fills the cache
        ours = measure("count_workloads.fit", "100000", "ep", cache=cache)["seconds"]
    unit = measure("factorisation", 100_000, "qdldl")["seconds"]
    report("100,000 areas by EP: factorisations", ours / unit, "200, under 2.5 GB")


def panels() -> None:
    unit = measure("factorisation", 100_000, "qdldl")["seconds"]
    with tempfile.TemporaryDirectory() as cache:
        for name in ("ar_leroux", "type_iv"):  # each fills the cache with its own kernels
            measure("panel_workloads.fit", name, 88, 5, cache=cache)
        for *work, target in [
            ("ar_leroux", 271, 5, "25"),
            ("type_iv", 88, 21, "60"),
            ("type_iv", 3100, 10, "250, under 3 GB"),
        ]:
            timed = typical if work[0] == "ar_leroux" else measure
            seconds = timed("panel_workloads.fit", *work, cache=cache)["seconds"]
            report(f"{work[1]:,} areas × {work[2]} years: factorisations", seconds / unit, target)
            if work[0] == "ar_leroux":
                tmb = [measure("panel_workloads.tmb", *form, REPEATS) for form in TMB_FORMS]
                report("The same: time over TMB's", seconds / quickest(tmb), "1")
                report("And over TMB's before sdreport", seconds / min(run["without_errors"] for run in tmb), "none")
        short, long = (measure("panel_workloads.fit", "type_iv", 64, n, cache=cache)["seconds"] for n in (6, 60))
    report("64 areas: time for 60 periods over 6", long / short, "12")


def rows() -> None:
    with tempfile.TemporaryDirectory() as cache:
        measure("panel_workloads.fit", "groups", 20_000, cache=cache)  # fills the cache
        small, middle, big = (
            typical("panel_workloads.fit", "groups", n, cache=cache) for n in (20_000, 110_000, 200_000)
        )
        individuals = measure("panel_workloads.individuals", 200_000, cache=cache)["seconds"]
    unit = measure("factorisation", 100_000, "qdldl")["seconds"]
    report("200,000 rows on 1,400 areas: factorisations", big["seconds"] / unit, "100")
    report("200,000 0/1 rows on 100 areas: factorisations", individuals / unit, "100")
    for key in ("seconds", "gb"):
        ratio = (big[key] - middle[key]) / (middle[key] - small[key])
        report(f"Two iid terms: {key} added by the second 90,000 rows over the first", ratio, "near 1")


def joint() -> None:
    unit = measure("factorisation", 100_000, "qdldl")["seconds"]
    with tempfile.TemporaryDirectory() as cache:
        measure("joint_workloads.fit", "540", cache=cache)  # fills the cache
        small, big = (typical("joint_workloads.fit", *work, cache=cache) for work in (("540",), ("south", 3)))
    report("Three outcomes on 540 areas: factorisations", small["seconds"] / unit, "60")
    tmb = quickest(measure("joint_workloads.tmb", *form, REPEATS) for form in TMB_FORMS)
    report("Three outcomes on South, in a new process: time over TMB's", big["seconds"] / tmb, "1")
    report("The same, later in that process", big["later"] / tmb, "1")


def econometrics() -> None:
    ours = typical("econometric_workloads.sac")["seconds"]
    peer = quickest(peer_runs("econometric_workloads.sacsarlm", [("Matrix",), ("Matrix_J",), ("LU",)]))
    report("SAC on South: the posterior's time over sacsarlm's", ours / peer, "1")
    small, middle, big = (measure("econometric_workloads.panel", n, 20) for n in (3000, 9000, 15_000))
    peer = quickest(peer_runs("econometric_workloads.spreg_panel", [(3000, 20)], timeout=300))
    report("3,000 areas × 20 years: the posterior's time over spreg's", small["seconds"] / peer, "1")
    ratio = (big["gb"] - middle["gb"]) / (middle["gb"] - small["gb"])
    report("Panels: memory added by the second 120,000 rows over the first", ratio, "near 1")


def nuts() -> None:
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "carpm"], cwd=Path(__file__).parent.parent, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", released], input=archive.stdout, check=True)
        theirs = first_and_again("count_workloads.fit", "south", "auto", PYTHONPATH=released)
    ours = first_and_again("count_workloads.fit", "south", "auto")
    for k, run in enumerate(("first", "second")):
        report(f"South by NUTS, {run} run: ESS/s over that of commit {RELEASE}", ours[k] / theirs[k], "3")


def command() -> None:
    """The README's first command. The two take turns, and the first turn fills the caches."""
    arguments = {
        "imports": ["-c", "import pymc, arviz, geopandas"],
        "carpm compare": ["-m", "carpm", "compare", "south", "HR80 ~ RD80 + PS80 + MA80 + DV80 + UE80"],
    }
    seconds: dict[str, list[float]] = {name: [] for name in arguments}
    for name in [*arguments] * 6:
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments[name]], capture_output=True, check=True)
        seconds[name].append(time.perf_counter() - start)
    imports, ours = (statistics.median(times[1:]) for times in seconds.values())
    print(f"  imports: {imports:.3g} s; carpm compare: {ours:.3g} s")
    report("The README's first command: time over that of importing PyMC, ArviZ and GeoPandas", ours / imports, "1.6")


def html() -> None:
    for n in (3_000, 12_000):
        measure("count_workloads.report", n)


GROUPS = {
    group.__name__: group
    for group in (
        south,
        ml,
        large,
        million,
        bym2,
        reading,
        ep,
        ep_large,
        nuts,
        panels,
        rows,
        joint,
        econometrics,
        command,
        html,
    )
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(GROUPS):
        sys.exit(__doc__)
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()
