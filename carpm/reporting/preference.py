"""Say which model the data prefer, and by how much.

A comparison has a row for each model, and any of the columns `log_marginal_likelihood`, `probability`, `elpd_diff`,
`dse` and `max_pareto_k`.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from carpm.reporting.wording import joined, probability, significant
from carpm.results.loo import LARGEST_PARETO_K

# Bayes factors from which the evidence is positive, and strong (Kass and Raftery 1995).
POSITIVE, STRONG = 3, 20
# A difference in leave-one-out score counts if it is over both of these.
LEAST_DIFFERENCE, LEAST_STANDARD_ERRORS = 4, 2


def preferred(comparison: pd.DataFrame) -> Hashable:
    """By the evidence if it ranks every model, else by leave-one-out."""
    if len(evidence := _evidence(comparison)) > 1 and _is_led_by_evidence(comparison):
        return evidence.index[0]
    return next(iter([*_shortfalls(comparison).index, *comparison.index]))


def clearly_better(comparison: pd.DataFrame, name: Hashable) -> tuple[Hashable, str] | None:
    """A model that leaves no doubt that it beats this one, and by which measure."""
    evidence, shortfalls = _evidence(comparison), _shortfalls(comparison)
    if name in evidence and evidence.iloc[0] - evidence[name] >= np.log(STRONG):
        return evidence.index[0], "its probability"
    if name in shortfalls and _is_clear(comparison, name) and not _is_unreliable(comparison, shortfalls.index[0], name):
        return shortfalls.index[0], "leave-one-out"
    return None


def standing(comparison: pd.DataFrame, name: Hashable) -> str:
    """Name the winner in brief, for the verdict on the model called `name`."""
    evidence, shortfalls, best = _evidence(comparison), _shortfalls(comparison), preferred(comparison)
    if len(evidence) > 1 and _is_led_by_evidence(comparison):
        measure, is_clear = "its probability", evidence.iloc[0] - evidence.iloc[1] >= np.log(POSITIVE)
    elif len(shortfalls) > 1:
        second = shortfalls.index[1]
        measure = "leave-one-out"
        is_clear = _is_clear(comparison, second) and not _is_unreliable(comparison, best, second)
    else:
        return f"The models could not be ranked. This report is of {name}."
    doubt = "" if is_clear else ", though not clearly"
    return f"Of the {len(comparison)} models, {best} comes first by {measure}{doubt}. This report is of {name}."


def preference(comparison: pd.DataFrame) -> str:
    evidence, shortfalls = _evidence(comparison), _shortfalls(comparison)
    if len(comparison) == 1:
        return f"Only {comparison.index[0]} was fitted, so there is nothing to compare it with."
    if len(evidence) > 1 and _is_led_by_evidence(comparison):
        clauses, ranked = [_by_evidence(comparison, evidence)], evidence.index
        if len(shortfalls) > 1 and evidence.index[0] in shortfalls.index:
            clauses.append(_second_opinion(comparison, evidence.index[0]))
    elif len(shortfalls) > 1:
        best, second = shortfalls.index[:2]
        opening = f"The data prefer {best}" if _is_clear(comparison, second) else "No model is clearly preferred"
        clauses = [f"{opening}: leave-one-out puts {best} ahead of {second} {_margin(comparison, best, second)}"]
        ranked = shortfalls.index
    else:
        return "These models cannot be ranked: fewer than two have a model probability or a leave-one-out score."
    if len(unranked := comparison.index.difference(ranked, sort=False)):
        clauses.append(f"{joined(unranked)} could not be ranked")
    return "; ".join(clauses) + "."


def _evidence(comparison: pd.DataFrame) -> pd.Series:
    return _column(comparison, "log_marginal_likelihood").sort_values(ascending=False, kind="stable")


def _shortfalls(comparison: pd.DataFrame) -> pd.Series:
    return _column(comparison, "elpd_diff").sort_values(kind="stable")


def _column(comparison: pd.DataFrame, name: str) -> pd.Series:
    return comparison[name].dropna() if name in comparison else pd.Series(dtype=float)


def _is_led_by_evidence(comparison: pd.DataFrame) -> bool:
    return len(_evidence(comparison)) >= len(_shortfalls(comparison))


def _by_evidence(comparison: pd.DataFrame, evidence: pd.Series) -> str:
    (best, second), factor = evidence.index[:2], np.exp(min(evidence.iloc[0] - evidence.iloc[1], 20))
    times = "over a million" if factor > 1e6 else significant(float(f"{factor:.2g}"), 2)
    if factor < POSITIVE:
        opening = f"The data hardly tell {best} from {second}: the probability of {best}"
    else:
        opening = f"The data {'strongly ' if factor >= STRONG else ''}prefer {best}: its probability"
    return f"{opening} is {probability(comparison.at[best, 'probability'])}, which is {times} times that of {second}"


def _second_opinion(comparison: pd.DataFrame, favourite: Hashable) -> str:
    best, second = _shortfalls(comparison).index[:2]
    if best == favourite:
        return f"leave-one-out also puts it first, ahead of {second} {_margin(comparison, best, second)}"
    return f"but leave-one-out puts {best} ahead of {favourite} {_margin(comparison, best, favourite)}"


def _is_clear(comparison: pd.DataFrame, behind: Hashable) -> bool:
    difference, error = comparison.loc[behind, ["elpd_diff", "dse"]]
    return difference > max(LEAST_DIFFERENCE, LEAST_STANDARD_ERRORS * error)


def _is_unreliable(comparison: pd.DataFrame, *names: Hashable) -> bool:
    return bool((_column(comparison.loc[list(names)], "max_pareto_k") > LARGEST_PARETO_K).any())


def _margin(comparison: pd.DataFrame, best: Hashable, behind: Hashable) -> str:
    difference, error = comparison.loc[behind, ["elpd_diff", "dse"]]
    text = f"by {difference:,.1f} (standard error {error:,.1f})"
    if _is_unreliable(comparison, best, behind):
        return f"{text}, though its estimate is unreliable here"
    return text if _is_clear(comparison, behind) else f"{text}, too little to count"
