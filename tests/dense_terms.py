"""A small untidy panel, and each term's design and covariance from its definition. Nothing here uses carpm's terms."""

from itertools import product

import dense
import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from small_map import SCALED, A, N, W, unit_covariance

from carpm import Neighbors, models

YEARS = np.arange(2001, 2008)
T = len(YEARS)
DISTRICTS = Neighbors(np.eye(5, k=1) + np.eye(5, k=-1), ids=list("dbace"))  # one has no area


def _panel():
    """No row is of 2004, a fifth of the others are absent, and 2007 is to be forecast."""
    rng, (area, year) = np.random.default_rng(0), np.transpose(list(product(range(N), np.delete(YEARS, 3))))
    x, z = rng.normal(size=(2, len(area)))
    eta = np.sin(2 * x) / 2 + z * np.cos(area) / 2 + np.sin(area + year / 2) / 2 + np.cos(year) / 2 + area / 10
    columns = {"x": x, "z": z, "g": rng.choice(list("pqrst"), len(area)), "district": np.array(list("abcd"))[area // 3]}
    columns |= {"se": rng.uniform(0.2, 0.6, len(area)), "size": rng.integers(20, 60, len(area)) * 1.0}
    data = pd.DataFrame({"id": area, "year": year, **columns})
    data = data.assign(y=rng.normal(eta, data.se), k=rng.poisson(data["size"] / 10 * np.exp(eta / 2)) * 1.0)
    data.loc[year == 2007, ["y", "k"]] = np.nan
    return data.sample(frac=0.8, random_state=1)


PANEL = _panel()
SEEN = PANEL.y.notna().to_numpy()
BY_AREA, BY_YEAR = np.eye(N)[PANEL.id], np.eye(T)[PANEL.year - YEARS[0]]
BY_CELL = np.eye(N * T)[PANEL.id * T + PANEL.year - YEARS[0]]
THETA = {"sigma": 0.4, "rho": 0.7, "ar": 0.6}


def scaled(structure):
    covariance = dense.pinv(structure)
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def walk(order, cyclic=False):
    steps = np.linalg.matrix_power(np.roll(np.eye(T), 1, axis=1) - np.eye(T), order)
    steps = steps if cyclic else steps[: T - order]
    return scaled(steps.T @ steps)


def autoregression(phi, stationary=True):
    i, j = np.indices((T, T))
    from_shocks = np.tril(phi ** np.abs(i - j))
    return phi ** np.abs(i - j) / (1 - phi**2) if stationary else from_shocks @ from_shocks.T


def smooth(k):
    """The penalty is ∫f''² by the midpoint rule, for SciPy's natural spline."""
    knots = np.quantile(PANEL.x, np.linspace(0, 1, k))
    curves, edges = CubicSpline(knots, np.eye(k), bc_type="natural"), np.linspace(knots[0], knots[-1], 20_001)
    bends = curves((edges[1:] + edges[:-1]) / 2, 2)
    return curves(PANEL.x), scaled(bends.T @ bends)


def in_space(space, theta):
    if space == "bym2":
        return theta["rho"] * SCALED + (1 - theta["rho"]) * np.eye(N)
    return np.eye(N) if space == "iid" else unit_covariance(space, theta)


def in_time(time, theta):
    if time in ("rw1", "rw2"):
        return walk(int(time[-1]))
    return np.eye(T) if time == "iid" else autoregression(theta["ar"])


def _spacetime(time, space):
    return BY_CELL, lambda theta: np.kron(in_space(space, theta), in_time(time, theta)), []


def _levels(column, labels):
    return (PANEL[column].to_numpy()[:, None] == np.array(list(labels))) * 1.0


_z, _members = PANEL.z.to_numpy()[:, None], np.eye(4)[np.arange(N) // 3]
_touching = (_members.T @ A @ _members > 0) * (1 - np.eye(4))
_pieces = Neighbors(_touching).components.to_numpy()
# Each term: its design, its covariance at σ = 1 as a function of θ, and the columns that it adds to β.
TERMS = {
    "iid(g)": (_levels("g", "pqrst"), lambda _: np.eye(5), []),
    "iid(g, by=z)": (_levels("g", "pqrst") * _z, lambda _: np.eye(5), []),
    "iid(id)": (BY_AREA, lambda _: np.eye(N), []),
    "rw(year)": (BY_YEAR, lambda _: walk(1), []),
    "rw(year, order=2)": (BY_YEAR, lambda _: walk(2), ["year"]),
    "rw(year, cyclic=True)": (BY_YEAR, lambda _: walk(1, True), []),
    "rw(year, 2, True)": (BY_YEAR, lambda _: walk(2, True), []),
    "ar(year)": (BY_YEAR, lambda theta: autoregression(theta["ar"]), []),
    "s(x, k=7)": (smooth(7)[0], lambda _, K=smooth(7)[1]: K, ["x"]),  # noqa: B008
    "spatial(by=z)": (BY_AREA * _z, lambda _: SCALED, ["z"]),
    **{
        f"spatial(by=z, field='{field}')": (BY_AREA * _z, lambda theta, field=field: in_space(field, theta), ["z"])
        for field in ("bym2", "leroux", "sar")
    },
    "spatial(district, W=DISTRICTS)": (
        _levels("district", "dbace"),
        lambda _: scaled(dense.laplacian(DISTRICTS.sparse.toarray())),
        [],
    ),
    "spatial(district)": (_levels("district", "abcd"), lambda _: dense.scaled_covariance(_touching, _pieces), []),
    **{
        f"spacetime(year, time='{time}', space='{space}')": _spacetime(time, space)
        for time, space in product(("rw1", "rw2", "ar1"), ("iid", "icar", "leroux", "car"))
    },
    # Independent periods have no gaps.
    **{
        f"spacetime(year, time='iid', space='{space}')": (
            BY_CELL[:, np.tile(YEARS != 2004, N)],
            lambda theta, space=space: np.kron(in_space(space, theta), np.eye(T - 1)),
            [],
        )
        for space in ("iid", "icar", "leroux", "car")
    },
    "spacetime(year, 'ar1', 'leroux', stationary=False)": (
        BY_CELL,
        lambda theta: np.kron(in_space("leroux", theta), autoregression(theta["ar"], False)),
        [],
    ),
}


def parameters_of(term):
    return [
        "sigma",
        *["rho"] * any(f in term for f in ("bym2", "leroux", "'car", "sar")),
        *["ar"] * ("ar(" in term[:3] or "ar1" in term),
    ]


def named(term, name="f"):
    return f"{term[:-1]}, name='{name}')"


def columns(names):
    """A curve's line is centred, and a slope's covariate is not."""
    centres = {"year": YEARS.mean(), "x": PANEL.x.mean(), "z": 0}
    return np.column_stack([np.ones(len(PANEL)), *(PANEL[name] - centres[name] for name in names)])


def _model(formula, data, options):
    """As it is defined above. test_parts.py and test_future_rows.py have the defaults."""
    return models.glmm(formula, data, W, **{"area": "id", "parts": "pooled", "future": "fitted"} | options)


def measured(right, data=PANEL, **options):
    return _model(f"y ~ {right}", data, {"family": "gaussian", "se": "se", "field": None} | options)


def counted(right, data=PANEL, **options):
    return _model(f"k ~ {right}", data, {"exposure": "size"} | options)
