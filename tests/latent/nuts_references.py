"""Long NUTS runs that expectation propagation is held to, and the script that makes them.

PYTHONPATH=tests python tests/latent/nuts_references.py make [case ...]   # about 80 minutes of one core for them all
PYTHONPATH=tests python tests/latent/nuts_references.py report            # EP's largest misses; it fails on a large one
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp
from helpers import flat, held_out
from scipy.special import expit

import carpm
from carpm import compat
from carpm.models.recipe import recipe_of

FOLDER = Path(__file__).parent.parent / "data" / "nuts"
DRAWS = 7000  # in each of four chains
FIELDS = ["bym2", "icar", "leroux", "car", "sar", "none"]
COUNTS = ["poisson", "negative_binomial", "zero_inflated_poisson", "binomial"]
MAPS = ["nc_sids", "sparse", "tokyo"]
# Every family of counts meets every field, and every family and every field meets every map.
CASES = [
    *(f"{MAPS[(i + j) % 3]}-{family}-{field}" for i, family in enumerate(COUNTS) for j, field in enumerate(FIELDS)),
    *(f"binary-bernoulli-{field}" for field in FIELDS),
    "sparse-poisson-bym2",
    "tokyo-poisson-bym2",
    "untidy-poisson-bym2",
]
# A panel's formula and options. Every term, and every kind of time and of space, meets counts.
PANELS = {
    "panel-type_iv": ("count ~ x + s(x) + spatial(by=z) + rw(year) + spacetime(year)", {}),
    "panel-ar_leroux": (
        "count ~ x + ar(year) + spacetime(year, time='ar1', space='leroux')",
        {"field": None, "priors": {"spacetime_year_rho": pm.Beta.dist(2, 2), "ar_year_ar": pm.Uniform.dist(-0.8, 0.8)}},
    ),
    "panel-sparse": ("rare ~ x + year + rw(year, order=2) + spacetime(year, space='iid')", {"field": "icar"}),
    "panel-negative_binomial": (
        "count ~ C(year) + x + s(x, k=8) + spacetime(year, time='iid', space='car')",
        {"family": "negative_binomial", "field": "icar", "priors": {"spacetime_year_rho": pm.Uniform.dist(0, 0.95)}},
    ),
    "panel-zero_inflated": (
        "inflated ~ x + z + (1 | county) + iid(county, by=z) + rw(year, cyclic=True)",
        {"family": "zero_inflated_poisson", "field": None},
    ),
    "panel-binomial": (
        "count ~ offset(x / 5) + z + spatial(county) + iid(area) + rw(year) + spacetime(year, time='rw2', space='iid')",
        {"family": "binomial", "field": None},
    ),
    "panel-bernoulli": ("flag ~ x + s(x) + (1 | county) + rw(year)", {"family": "bernoulli", "field": "icar"}),
}
CASES += PANELS
# Where it might break.
LIMITS = [
    "sigma_2",
    "sigma_4",
    "binary_sigma_4",
    "one_case",
    "five_areas",
    "half_zeros",
    "low_counts_half_zeros",
    "counts_1e8",
]
SKEWED = ["sigma_4", "binary_sigma_4", "one_case"]  # past what is validated, so the fit must say so
# Their tails are so long that the reference's own error would decide the comparison, so they have four times the draws.
LONGER = [
    *(f"binary-bernoulli-{field}" for field in ("bym2", "leroux", "car", "sar")),
    *(f"sparse-negative_binomial-{field}" for field in ("bym2", "car")),
    *(f"sparse-{family}-sar" for family in ("poisson", "binomial")),
    "nc_sids-negative_binomial-leroux",
    "low_counts_half_zeros",
    "panel-sparse",
    "panel-negative_binomial",
    "panel-bernoulli",
]


@cache
def simulated():
    """A 12 × 12 grid, a pair and an island, with a smooth risk. Three areas in five have no case."""
    rng = np.random.default_rng(0)
    W = carpm.Neighbors(sp.block_diag([carpm.Neighbors.lattice(12, 12).sparse, [[0, 1], [1, 0]], [[0]]]))
    down, across = np.divmod(np.arange(W.n), 12)
    x, size = rng.normal(size=W.n), rng.integers(10, 90, W.n)
    effect = np.sin(down / 2) * np.cos(across / 3) + 0.4 * rng.normal(size=W.n)
    counts, flags = rng.poisson(size * np.exp(-4.7 + 0.4 * x + effect)), rng.binomial(1, expit(x + 2 * effect - 0.5))
    return pd.DataFrame({"x": x, "size": size, "count": counts, "flag": flags}), W


@cache
def panel():
    """A 6 × 6 grid, a pair and an island, in six of seven years. A tenth of the rows are absent."""
    rng = np.random.default_rng(0)
    W = carpm.Neighbors(sp.block_diag([carpm.Neighbors.lattice(6, 6).sparse, [[0, 1], [1, 0]], [[0]]]))
    area, year = (part.ravel() for part in np.meshgrid(np.arange(W.n), [0, 1, 2, 4, 5, 6]))
    (down, across), (x, z), size = np.divmod(area, 6), rng.normal(size=(2, len(area))), rng.integers(40, 300, W.n)[area]
    eta = 0.5 * np.sin(down / 1.5) * np.cos(across / 2) + 0.2 * rng.normal(size=W.n)[area] + 0.3 * np.sin(year / 2)
    eta += 0.3 * np.sin(1.5 * x) + z * (0.2 + 0.2 * np.cos(down / 2)) + 0.25 * np.sin(across / 2 + year / 2)
    columns = {"area": area, "year": 2010 + year, "x": x, "z": z, "size": size, "county": area // 3}
    count, rare = (rng.poisson(size * np.exp(level + eta)) for level in (-3.2, -5.8))
    columns |= {"count": count, "rare": rare, "inflated": count * (rng.random(len(area)) < 0.8)}
    return pd.DataFrame(columns | {"flag": rng.binomial(1, expit(2 * eta))}).sample(frac=0.9, random_state=0), W


def at_limit(case):
    rng, (down, across), W = np.random.default_rng(0), np.divmod(np.arange(100), 10), carpm.Neighbors.lattice(10, 10)
    effect = np.sin(down / 2) * np.cos(across / 3) + 0.3 * rng.normal(size=100)
    effect, is_poisson = effect / effect.std(), rng.random(100) < 0.5
    wide, inflated = {"priors": {"sigma": pm.HalfNormal.dist(3)}}, {"family": "zero_inflated_poisson"}
    y, options = {
        "sigma_2": (rng.poisson(np.exp(2 * effect)), wide),
        "sigma_4": (rng.poisson(np.exp(4 * effect)), wide),
        "binary_sigma_4": (rng.binomial(1, expit(4 * effect)), wide | {"family": "bernoulli"}),
        "one_case": (1 * (np.arange(100) == 7), {}),
        "five_areas": ([3, 8, 1, 0, 12], {}),
        "half_zeros": (rng.poisson(5 * np.exp(effect / 2)) * is_poisson, inflated),
        "low_counts_half_zeros": (rng.poisson(np.exp(effect / 2)) * is_poisson, inflated),
        "counts_1e8": (rng.poisson(1e8 * np.exp(effect / 5)), {}),
    }[case]
    return carpm.models.glmm("y ~ 1", pd.DataFrame({"y": y}), W if len(y) > 5 else W.lattice(1, 5), **options)


def build(case, data=None):
    if case in LIMITS:
        return at_limit(case)
    if case in PANELS:
        formula, options = PANELS[case]
        sizes = {"binomial": {"trials": "size"}, "bernoulli": {}}.get(options.get("family"), {"exposure": "size"})
        options = options | sizes | ({"censored": False} if data is not None and sizes else {})
        data, W = panel()[0] if data is None else data, panel()[1]
        return carpm.models.glmm(formula, data, W, area="area", parts="pooled", future="fitted", **options)
    name, family, field = case.split("-")
    options = {"family": family, "field": field}
    if name in ("sparse", "binary"):
        (data, W), formula, size = simulated(), "count ~ x" if name == "sparse" else "flag ~ x", "size"
    elif name == "tokyo":
        data, W = carpm.datasets.load(name), carpm.datasets.neighbors(name)
        # For the binomial, a death rate of one in a hundred stands in for the population.
        data, formula, size = data.assign(size=(100 * data.eb2564).round()), "db2564 ~ OCC_TEC + UNEMP", "size"
    else:
        data, W = carpm.datasets.load("nc_sids"), carpm.datasets.neighbors("nc_sids")
        formula, size = "SID74 ~ I(NWBIR74 / BIR74)", "BIR74"
    if name == "untidy":  # two rows for most areas, none for one, counts under 3 hidden, and the user's priors
        years = [data[[f"SID{y}", f"BIR{y}"]].set_axis(["y", "size"], axis=1).assign(year=y) for y in (74, 79)]
        data, formula, size = pd.concat(years).drop(index="37001").reset_index(), "y ~ C(year)", "size"
        data["y"] = data.y.where(data.y > 2)
        priors = {"beta": pm.Normal.dist([-6, 0], [1, 0.1]), "sigma": pm.HalfNormal.dist(1), "rho": pm.Beta.dist(2, 1)}
        options |= {"area": "FIPS", "censored": (0, 2), "priors": priors}
    if family != "bernoulli":
        options["trials" if family == "binomial" else "exposure"] = size
    if family == "zero_inflated_poisson" and name == "sparse":
        options["priors"] = {"psi": pm.Beta.dist(2, 2)}
    if name in ("sparse", "binary") and field in ("leroux", "car", "sar"):
        # As ρ nears 1 these data leave the intercept and the pair unbounded, and NUTS diverges too often to judge by.
        options["priors"] = options.get("priors", {}) | {"rho": pm.Uniform.dist(0, 0.95)}
    return carpm.models.glmm(formula, data, W, parts="pooled", **options)


def compared_draws(model, fit):
    """Of each variable and of η, by draw and value."""
    draws = {name: v.to_numpy().reshape(v.shape[0] * v.shape[1], -1) for name, v in fit.posterior.data_vars.items()}
    draws.pop("y_missing", None)
    draws["eta"] = recipe_of(model).all_rows.predictor(draws)
    if "alpha" in draws:  # which has no mean
        draws["alpha"] = np.log(draws["alpha"])
    return draws


def statistics(model, fit):
    """For each value: the mean, the sd, and the 2.5%, 50% and 97.5% points."""
    return {
        name: np.vstack([x.mean(axis=0), x.std(axis=0), np.quantile(x, [0.025, 0.5, 0.975], axis=0)]).astype("float32")
        for name, x in compared_draws(model, fit).items()
    }


def has_heavy_tails(model, name):
    return name != "alpha" and np.min(recipe_of(model).moment_orders().get(name, np.inf)) <= 4


def spread(stored, is_heavy):
    """The sd; or where that cannot be estimated, a quarter of the interval."""
    return ((stored[4] - stored[2]) / 3.92 if is_heavy else stored[1]) + 1e-9


def make(case):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    model = build(case)
    draws, options = (4 * DRAWS, {"target_accept": 0.99 if case in LIMITS else 0.9}) if case in LONGER else (DRAWS, {})
    fit = carpm.sample(model, draws, 4, "nuts", True, random_seed=1, progressbar=False, cores=1, tune=500, **options)
    scalars = ["beta", *recipe_of(model).parameters]
    ess = min(float(values.min()) for values in az.ess(fit, var_names=scalars).data_vars.values())
    run = {"loo": compat.loo(fit)[0]["elpd_loo"], "ess": ess, "divergences": int(fit.sample_stats["diverging"].sum())}
    run |= refitted_score(case) if case in PANELS else {}
    np.savez_compressed(FOLDER / f"{case}.npz", **statistics(model, fit), **run)
    print(case, run, flush=True)


def refitted_score(case):
    """A panel's areas weigh too much for importance sampling, so each is left out of a fit of its own."""
    data, response, score, variance = panel()[0], PANELS[case][0].split()[0], 0, 0
    for area in np.unique(data.area):
        model = build(case, data.assign(**{response: data[response].mask(data.area == area)}))
        fit = carpm.sample(model, 10_000, method="ep", per_area=True, random_seed=1, progressbar=False)
        rows, y = recipe_of(model).all_rows, data[response][data.area == area].to_numpy(float)
        rows = replace(rows.subset(rows.areas == area), low=y, high=y)
        densities = np.exp(rows.log_density({name: flat(fit, name) for name in fit.posterior.data_vars}).sum(axis=1))
        score += np.log(densities.mean())
        variance += densities.var() / densities.mean() ** 2 / len(densities)
    return {"loo": score, "loo_error": variance**0.5}


def misses(case):
    """EP's largest misses, in posterior standard deviations, by variable; its miss in leave-one-out; and the fit."""
    model, reference = build(case), np.load(FOLDER / f"{case}.npz")
    # One area's importance weights in the zero-inflated panel have a long tail.
    draws = 30_000 if case in (*LONGER, "panel-zero_inflated") else 10_000
    fit, found = carpm.sample(model, draws, method="ep", per_area=True, random_seed=1, progressbar=False), {}
    for name, ours in statistics(model, fit).items():
        is_heavy = has_heavy_tails(model, name)
        errors = np.abs(ours - reference[name]) / spread(reference[name], is_heavy)
        found[name] = {"mean": errors[3 if is_heavy else 0].max(), "ends": errors[[2, 4]].max()}
    densities = held_out(fit).to_numpy()
    loo = -np.log(np.exp(-densities).mean(axis=(0, 1))).sum()
    return pd.DataFrame(found).T, loo - float(reference["loo"]), fit


def report(cases):
    warnings.simplefilter("ignore")
    print("| case | means | 2.5% and 97.5% points | leave-one-out | reference's ESS |\n| --- | --- | --- | --- | --- |")
    failed = []
    for case in cases:
        table, loo, fit = misses(case)
        worst = " | ".join(f"{table[column].max():.3f} ({table[column].idxmax()})" for column in table)
        ess = float(np.load(FOLDER / f"{case}.npz")["ess"])
        print(f"| {case} | {worst} | {loo:+.2f} | {ess:,.0f} | {fit.posterior.attrs['doubts']}", flush=True)
        if case not in SKEWED and not (table["mean"].max() < 0.05 and table["ends"].max() < 0.15 and abs(loo) < 1):
            failed.append(case)
    sys.exit(f"Too far from NUTS: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    if sys.argv[1:2] == ["make"]:
        FOLDER.mkdir(exist_ok=True)
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            list(pool.map(make, sys.argv[2:] or CASES + LIMITS))
    elif sys.argv[1:2] == ["report"]:
        report(sys.argv[2:] or CASES + LIMITS)
    else:
        sys.exit(__doc__)
