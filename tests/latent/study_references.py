"""Long NUTS runs of joint models, terms by group, surveys and the further families.

PYTHONPATH=tests python tests/latent/study_references.py make [case ...]   # about half an hour of one core for them all
PYTHONPATH=tests python tests/latent/study_references.py report            # EP's largest misses, as a table
"""

import sys
import warnings
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
from helpers import LEVELS, ep, flat
from nuts_references import FOLDER
from scipy.special import expit

import carpm
from carpm.models import glmm, joint

W = carpm.Neighbors.lattice(7, 7)


@cache
def table():
    """A 7 × 7 grid in four years."""
    rng, (area, year) = np.random.default_rng(0), np.divmod(np.arange(4 * W.n), 4)
    (down, across), (x, z), size = np.divmod(area, 7), rng.normal(size=(2, len(area))), rng.integers(20, 90, len(area))
    common = 0.6 * np.sin(down / 1.5) * np.cos(across / 2) + 0.2 * rng.normal(size=W.n)[area]
    eta = common + 0.3 * x + 0.2 * np.sin(across / 2 + year)
    other = 0.7 * common + 0.3 * np.sin(across / 1.5) + 0.15 * np.sin(across / 2 + year)
    count, p, se = rng.poisson(size * np.exp(eta - 2.5)), expit(eta - 1), rng.uniform(0.1, 0.4, len(area))
    spread, is_positive = rng.poisson(size * np.exp(eta - 2.5) * rng.gamma(5, 0.2, len(area))), expit(1.5 + z)
    direct = expit(eta - 1 + se * rng.normal(size=len(area)))
    return pd.DataFrame(
        {"area": area, "year": year, "x": x, "z": z, "size": size, "side": np.where(across < 3, "west", "east")}
        | {"state": down, "district": across // 2, "w": rng.uniform(0.5, 1.5, len(area)), "count": count}
        | {"other": rng.binomial(size, expit(other - 2)), "hidden": np.where(count < 3, np.nan, count)}
        | {"third": rng.poisson(size * np.exp(-2 - common / 2 + 0.3 * np.cos(down)))}
        | {"zeros": spread * (rng.random(len(area)) < is_positive)}
        | {"wide": rng.binomial(size, rng.beta(30 * p, 30 - 30 * p))}
        | {"amount": rng.gamma(8, np.exp(eta) / 8), "share": rng.beta(20 * p, 20 - 20 * p)}
        | {"outlying": eta + 0.3 * rng.standard_t(4, len(area))}
        | {"direct": direct, "direct_se": se * direct * (1 - direct)}
        | {"measured": 2 * common + se * rng.normal(size=len(area)), "se": se}
    )  # fmt: skip


def of(formula, rows="year >= 0", field="icar", **options):
    return glmm(formula, table().query(rows), W, area="area", field=field, **options)


def pair(field="icar", terms=""):
    first = of(f"hidden ~ x {terms}", field=field, exposure="size", censored=(0, 2))
    return {"a": first, "b": of(f"other ~ 1 {terms}", "area != 10", field, family="binomial", trials="size")}


def unsmooth():
    """Neither the covariate nor the risks have any spatial pattern, and each has a BYM2 field."""
    rng, graph = np.random.default_rng(2), carpm.datasets.neighbors("nc_sids")
    true, error, noise = rng.normal(size=(3, graph.n))
    data = pd.DataFrame({"x": true + 0.2 * error, "y": rng.poisson(30 * np.exp(true / 4 + 0.3 * noise))}, graph.ids)
    return glmm("y ~ me(x, 0.2)", data, graph, exposure=30)


CASES = {
    "correlated": lambda: joint(pair("bym2")),
    "three": lambda: joint(pair() | {"c": of("third ~ 1", exposure="size")}),
    "shared": lambda: joint(pair(), "shared"),
    "joint_in_time": lambda: joint(pair(terms="+ spacetime(year)"), effects=["spatial", "spacetime_year"]),
    "by_group": lambda: of("count ~ x + side + rw(year, by=side) + (1 | state/district)", exposure="size"),
    "beta_binomial": lambda: of("wide ~ x", family="beta_binomial", trials="size"),
    "inflated": lambda: of("zeros ~ x", family="zero_inflated_negative_binomial", exposure="size", zeros="~ z"),
    "hurdle": lambda: of("zeros ~ x", family="hurdle_negative_binomial", exposure="size", zeros="~ z"),
    "student_t": lambda: of("outlying ~ x", family="student_t"),
    "gamma": lambda: of("amount ~ x", family="gamma"),
    "beta": lambda: of("share ~ x", family="beta"),
    "logit": lambda: of("direct ~ x", "year == 0", "bym2", family="gaussian", se="direct_se", link="logit"),
    "weighted": lambda: of("count ~ x", exposure="size", weights="w"),
    "measured": lambda: of("count ~ x + me(measured, se)", "year == 0", exposure="size"),
    "measured_unsmooth": unsmooth,
}
# Few draws reach the ends of their intervals, so their references are longer.
LONG_TAILED = ("student_t", "by_group", "joint_in_time", "measured", "measured_unsmooth")


def compared(fit):
    """The continuous variables, by draw and value. Those with no mean are on the log scale."""
    draws = {name: flat(fit, name).reshape(len(flat(fit, name)), -1) for name in fit.posterior.data_vars}
    return {name: np.log(x) if name in ("alpha", "kappa") else x for name, x in draws.items() if "y_" not in name}


def statistics(fit):
    return {
        name: np.vstack([x.mean(axis=0), x.std(axis=0), np.quantile(x, LEVELS, axis=0)]).astype("float32")
        for name, x in compared(fit).items()
    }


def make(case):
    draws = 25_000 if case in LONG_TAILED else 4000
    fit = carpm.sample(CASES[case](), draws, 4, "nuts", True, random_seed=1, progressbar=False, cores=1, tune=600)
    sizes = az.ess(fit, var_names=list(compared(fit))).data_vars.values()
    run = {"ess": min(float(ess.min()) for ess in sizes), "divergences": int(fit.sample_stats["diverging"].sum())}
    np.savez_compressed(FOLDER / f"study-{case}.npz", **statistics(fit), **run)
    print(case, run, flush=True)


def report(case):
    fit, reference = ep(CASES[case](), 5000), np.load(FOLDER / f"study-{case}.npz")
    errors = {name: np.abs(x - reference[name]) / (reference[name][1] + 1e-6) for name, x in statistics(fit).items()}
    misses = pd.DataFrame({name: (error[0].max(), error[[2, 4]].max()) for name, error in errors.items()}).T
    worst = " | ".join(f"{misses[k].max():.3f} ({misses[k].idxmax()})" for k in misses)
    print(f"| {case} | {worst} | {reference['ess']:,.0f} | {fit.posterior.attrs['doubts']}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in sys.argv[2:] or CASES:
        {"make": make, "report": report}[sys.argv[1]](case)
