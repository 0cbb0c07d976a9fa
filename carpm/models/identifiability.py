"""What a mixed model's terms leave to β, and whether the data can tell the terms apart."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from carpm.base import Array, CarpmError, listing, orthonormal, warn
from carpm.formula.design import Design
from carpm.models.effect import Effect, slopes_in
from carpm.models.families import Family

PROBES = 4
HARDLY_APART = 0.01  # the part of a term's covariance that the others' cannot make up


def with_columns(design: Design, columns: dict[str, Array]) -> Design:
    """Each joins the covariates, unless they already span it."""
    for name, column in columns.items():
        if not spans(design.X, column):
            name = f"{name}_line" if name in design.coefficients else name
            design = replace(design, X=np.column_stack([design.X, column]), coefficients=[*design.coefficients, name])
    return design


def spans(X: Array, column: Array) -> bool:
    if not X.shape[1]:
        return False
    with np.errstate(all="ignore"):
        basis = orthonormal(X)[0]
    if np.allclose(basis @ basis.sum(axis=0), 1):  # a large mean must not hide the column's variation
        column = column - column.mean()
    return not np.ptp(column) + abs(column[0]) or bool(
        np.linalg.norm(column - basis @ (basis.T @ column)) <= 1e-6 * np.linalg.norm(column)
    )


def with_lines(design: Design, terms: Sequence[Effect]) -> Design:
    for term in terms:
        term.meet([other for other in terms if other is not term])
        if term.needs_intercept and not spans(design.X, np.ones(len(design.X))):
            raise CarpmError(
                f"{term.text} sums to zero, and leaves its level to the intercept. Take out '0 +' or '- 1'."
            )
    return with_columns(design, {name: x for term in terms for name, x in term.left_to_beta().items()})


def other_carriers(term: Effect, design: Design) -> list[str]:
    """The coefficients, beside that of its line, through which a term's covariate acts."""
    if term.line is not None:
        column, by_row = term.line.name, term.line.by_row
    elif term.trend is not None:
        column, by_row = str(term.time), term.trend
    else:
        return []
    argument = design.reading.arguments.get(column)
    columns = [column, *([] if argument is None else argument.side.variables)]
    is_line, word = term.carries(design.X), rf"(?<![\w.])({'|'.join(map(re.escape, columns))})(?![\w.])"
    is_carrier = np.array([re.search(word, re.sub(r"\[.*?\]", "", name)) is not None for name in design.coefficients])
    if not is_line.any():
        is_carrier |= making_up(by_row, design.X)
    return [name for name, carries in zip(design.coefficients, is_carrier & ~is_line) if carries]


def other_slopes(term: Effect, effects: Iterable[Effect]) -> list[Effect]:
    """The other terms that make a part of the same covariate's slope."""
    if term.by is None or term.line is None:
        return []
    x = term.by
    return [e for e in effects if e is not term and e.line and slopes_in(x, e.line.by_row[:, None]).any()]


def making_up(x: Array, X: Array) -> Array:
    """Which columns have a part in x, if they and a constant make it up exactly."""
    x, columns = x - x.mean(), X - X.mean(axis=0)
    columns = columns / np.where(np.ptp(X, axis=0) > 0, np.linalg.norm(columns, axis=0), np.inf)
    weights, size = np.linalg.lstsq(columns, x, rcond=1e-9)[0], np.linalg.norm(x)
    return (np.abs(weights) > 1e-6 * size) & (np.linalg.norm(x - columns @ weights) < 1e-6 * size)


def check_trends(terms: Sequence[Effect], design: Design, used: Array) -> None:
    """A curve's trend may be a sum of others', as a cohort's is of the period's and the age's."""
    trends = {term.text: term.trend[used] for term in terms if term.trend is not None}
    if not trends:
        return
    names, columns = np.array([*trends, *design.coefficients]), np.column_stack([*trends.values(), design.X[used]])
    lines = [term.line.name for term in terms if term.line is not None and term.trend is not None]
    for text, trend in trends.items():
        others = (slopes_in(trend, columns) == 0) & ~np.isin(names, lines)
        if len(makers := names[others][making_up(trend, columns[:, others])]):
            warn(
                f"The straight trend of {text} is a sum of those of {listing(makers.tolist())}, so the data cannot say "
                "whose it is. The risks and each curve's bends are estimated. Do not interpret these terms' slopes or "
                "shares of the variance, or else drop one of them."
            )
            return


def check_told_apart(main: Effect | None, terms: Sequence[Effect], X: Array, used: Array, family: Family) -> None:
    """Variances can be told apart if the covariances that they give the rows, less X's part, are linearly independent.

    A few random vectors stand for those matrices.
    """
    basis = orthonormal(X[used])[0]

    def residual(columns: Array) -> Array:
        return columns - basis @ (basis.T @ columns)

    probes, effects = residual(np.random.default_rng(0).normal(size=(len(basis), PROBES))), [main] if main else []
    earlier = [
        (probes.ravel() / np.linalg.norm(probes), name) for name in family.parameters if name not in ("psi", "nu")
    ]
    for effect in [*effects, *(term for term in terms if not term.measurements)]:
        design = effect.design[used]
        typical = [0.6 * max(dependence.bounds or ()) for dependence in effect.prior.dependence.values()]
        parts = [effect.field.covariance_times(design.T @ probes, *typical[: len(effect.field.ndims_theta)])]
        parts += [design.T @ probes] if effect.prior.is_bym2 else []
        images = [residual(design @ part).ravel() for part in parts]
        if effect is not main:
            if np.linalg.norm(design.T @ probes) <= 1e-8 * np.linalg.norm(design.data) or not images[0].any():
                raise CarpmError(
                    f"The covariates and the intercept already fit all that {effect.text} could, so the data say "
                    "nothing of it. Drop it, or the covariates that repeat it."
                )
            _warn_of_ridge(effect, images, earlier)
        earlier += [(image / (np.linalg.norm(image) or 1), effect.text) for image in images]
    for term in terms:
        term.check_beside([other for other in (*effects, *terms) if other is not term], X)


def _warn_of_ridge(effect: Effect, images: list[Array], earlier: list[tuple[Array, str]]) -> None:
    for image in images if earlier else ():
        others, image = np.transpose([other for other, _ in earlier]), image / np.linalg.norm(image)
        weights = np.linalg.lstsq(others, image, rcond=1e-8)[0]
        if np.linalg.norm(image - others @ weights) < HARDLY_APART:
            names = dict.fromkeys(name for (_, name), w in zip(earlier, weights) if abs(w) > 0.1 * abs(weights).max())
            mend = "Drop one of them." if effect.by is None else "Centre its by=, or drop one of them."
            warn(
                f"The data cannot tell {effect.text} from {listing(names)}: only their sum is estimated, and the "
                f"priors alone divide it. {mend}"
            )
            return
