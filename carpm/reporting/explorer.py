"""The map and the table of areas, as data for the page's script."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors

from carpm.base import Array
from carpm.formula.levels import level_texts
from carpm.plots.maps import titled_map
from carpm.plots.scales import ZERO_SHADE, Scale, probability_scale, scale_of, tick_labels
from carpm.plots.style import NO_VALUE
from carpm.plots.surface import new_panels
from carpm.reporting.area_values import MOST_CELLS, RATES, AreaResults
from carpm.reporting.figures import picture
from carpm.reporting.geography import Geography
from carpm.reporting.outlines import outlines_of
from carpm.reporting.wording import capitalised, counted, decimals_for

MOST_SHAPES = 10_000  # that a browser redraws at once; more are drawn as images
LEAST_RATIO = 1.25  # at the end of a scale, so that small differences look small
SURE = 0.95
SHADES = 101


class Layer(NamedTuple):
    key: str
    button: str
    title: str
    scale: Scale


def findings(results: AreaResults) -> list[str]:
    """The headline for each step."""
    if not results.has_own_effects:
        return ["This model gives the areas no effects of their own, so it cannot show that any is unusual."] * len(
            results.steps
        )
    if "exceedance" not in results.values:
        return []
    labels = [f"{step}: " if results.steps[1:] else "" for step in results.steps]
    steps = zip(labels, *np.broadcast_arrays(results.values["exceedance"], results.has_data))
    return [label + _finding(results, chances, has_data) for label, chances, has_data in steps]


def _finding(results: AreaResults, exceedance: Array, has_data: Array) -> str:
    chances = np.where(has_data, exceedance, np.nan)
    which = "" if has_data.all() else " with data"
    above, below, known = (chances > SURE).sum(), (chances < 1 - SURE).sum(), np.isfinite(chances).sum()
    unclear = f" For the other {known - above - below:,} it is unclear." if above + below < known else ""
    return (
        f"With a probability over {SURE}, the {results.quantity} is above {results.threshold:.12g} in {above:,} of the "
        f"{counted(known, results.noun)}{which}, and below it in {below:,}.{unclear}"
    )


def explorer_data(results: AreaResults, geography: Geography) -> dict[str, Any]:
    values = dict(results.values)
    if "median" in values:
        with np.errstate(all="ignore"):
            spread = values["upper"] / values["lower"] if results.is_ratio else values["upper"] - values["lower"]
        values["uncertainty"] = np.where(np.isfinite(spread), spread, np.nan)
    layers, listed, steps = _layers(results, values), _listed(values), slice(max(MOST_CELLS // len(results.ids), 1))
    decimals = _decimals(results, values)
    data: dict[str, Any] = {
        "ids": level_texts(results.ids[listed]),
        "names": geography.names and [geography.names[k] for k in listed],
        "heading": capitalised(results.dimension or "area"),
        "areaCount": len(results.ids),
        "steps": results.steps[steps],
        "findings": findings(results)[steps],
        "stepCount": len(results.steps),
        "courses": _courses(results, len(results.steps[steps])),
        "threshold": float(results.threshold) if "median" in values else None,
        "values": {key: _rounded(v[steps][:, listed], decimals[key]) for key, v in values.items()},
        "decimals": decimals,
        "columns": _columns(results),
        "layers": [_described(layer, values[layer.key]) for layer in layers],
        "noValue": NO_VALUE,
    }
    if geography.areas is not None and len(results.ids) <= MOST_SHAPES:
        data["outlines"] = outlines_of(geography.areas)._asdict()
    elif geography.areas is not None:
        data["images"] = {layer.key: _image(layer, values[layer.key][0], geography) for layer in layers}
    return data


def _courses(results: AreaResults, step_count: int) -> list[dict[str, Any]]:
    kept = {title: [step for step in run if step < step_count] for title, run in results.courses.items()}
    return [{"title": title, "steps": steps} for title, steps in kept.items() if len(steps) > 1]


def _layers(results: AreaResults, values: dict[str, Array]) -> list[Layer]:
    raw_button = capitalised(results.raw_name) if results.is_ratio else "Observed"
    if "median" not in values:
        return [Layer("raw", raw_button, capitalised(results.raw_name), scale_of(_bulk(values["raw"])))]
    shown = _bulk(values["median"])
    if results.is_ratio:
        scale = scale_of(np.append(shown[shown > 0], LEAST_RATIO), 1)
    else:
        raw = values.get("raw", shown)
        scale = scale_of(np.append(shown, np.nanquantile(raw, [0.1, 0.9])), results.threshold)
    spread = "The interval's upper end ÷ its lower end" if results.is_ratio else "The width of the interval"
    chance = f"Probability that the {results.quantity} is above {results.threshold:.12g}"
    layers = [
        Layer("median", "Estimate", capitalised(results.quantity), scale),
        Layer("uncertainty", "Uncertainty", spread, scale_of(_bulk(values["uncertainty"]))),
        Layer("exceedance", f"Probability above {results.threshold:.12g}", chance, probability_scale()),
    ]
    if "raw" in values:
        layers.insert(0, Layer("raw", raw_button, capitalised(results.raw_name), _raw_scale(results, values["raw"])))
    return layers


def _raw_scale(results: AreaResults, raw: Array) -> Scale:
    """Their own, since a poor fit's estimates may span far less than the data."""
    if not results.is_ratio:
        return scale_of(_bulk(raw), results.threshold)
    return scale_of(np.concatenate([_bulk(raw[raw > 0]), raw[raw == 0], [LEAST_RATIO]]), 1)


def _bulk(values: Array) -> Array:
    """The ends of a scale, which a few outliers do not stretch."""
    known = values[np.isfinite(values)]
    return np.quantile(known, [0.005, 0.995], method="nearest") if len(known) else np.ones(1)


def _described(layer: Layer, values: Array) -> dict[str, Any]:
    norm, ticks, known = layer.scale.norm, layer.scale.ticks(), values[np.isfinite(values)]
    known = known[known > 0] if layer.scale.has_zeros else known
    shades = [colors.to_hex(shade) for shade in colormaps[layer.scale.palette](np.linspace(0, 1, SHADES))]
    return {
        "key": layer.key,
        "button": layer.button,
        "title": layer.title,
        "low": float(norm.vmin),
        "high": float(norm.vmax),
        "isLog": layer.scale.is_log,
        "isClipped": bool(((known < norm.vmin) | (known > norm.vmax)).any()),
        "shades": shades,
        "zeroShade": ZERO_SHADE if layer.scale.has_zeros else None,
        "ticks": list(zip(ticks.tolist(), tick_labels(ticks))),
    }


def _image(layer: Layer, values: Array, geography: Geography) -> str:
    shown = np.clip(values, layer.scale.norm.vmin, layer.scale.norm.vmax)
    shown = np.where(values == 0, 0, shown) if layer.scale.has_zeros else shown
    ax = new_panels(geography.areas, 9)[0]
    return picture(titled_map(shown, geography.areas, layer.scale, layer.title, ax)).source


def _listed(values: dict[str, Array]) -> Array:
    """All the areas; or of too many, the highest and the lowest."""
    ranking = values.get("median", values.get("raw"))[0]  # type: ignore[index]
    if len(ranking) <= MOST_CELLS // 2:
        return np.arange(len(ranking))
    order = np.argsort(ranking)[: np.isfinite(ranking).sum()]
    return np.union1d(order[:5000], order[-5000:])


def _columns(results: AreaResults) -> list[dict[str, str]]:
    """The estimate comes first, since a phone shows only a few."""
    labels: dict[str, str] = {}
    if "median" in results.values:
        labels |= {"median": capitalised(results.quantity), "lower": "95% interval"}
        labels["exceedance"] = f"Probability above {results.threshold:.12g}"
        labels["uncertainty"] = f"Uncertainty (upper {'÷' if results.is_ratio else '−'} lower)"
    labels |= {key: label for key, label in results.details.items() if key in ("observed", "expected")}
    if "raw" in results.values:
        labels["raw"] = capitalised(results.raw_name)
    labels |= results.details
    return [{"key": key, "label": label} for key, label in labels.items()]


def _decimals(results: AreaResults, values: dict[str, Array]) -> dict[str, int]:
    def typical(numbers: Array) -> float:
        positive = numbers[np.isfinite(numbers) & (numbers > 0)]
        return float(np.quantile(positive, 0.1)) if len(positive) else 1.0

    found = dict.fromkeys(values, 0) | {"exceedance": 3}
    if "median" in values:
        spread = typical(values["upper"] - values["lower"])
        usual = max(decimals_for(spread), 2 if results.is_ratio else 1 if spread < 100 else 0)
        found |= dict.fromkeys(["raw", "median", "lower", "upper", "uncertainty"], usual)
    if "raw" in values and not results.is_ratio:
        found["raw"] = decimals_for(np.nanstd(values["raw"]), 3) if np.nansum(values["raw"] % 1) else 0
    found |= {key: decimals_for(typical(values[key]), 3) for key in ("expected", "rate") if key in values}
    found |= dict.fromkeys(["raw_rate", *RATES], max(found.get("rate", 0), 1))
    return found | ({"uncertainty": 2} if results.is_ratio else {})


def _rounded(values: Array, decimals: int) -> list[list[float | None]]:
    def number(value: float) -> float | None:
        return None if not np.isfinite(value) else round(value, decimals) + 0 if decimals else round(value)

    return [[number(value) for value in step] for step in np.asarray(values, dtype=float).tolist()]
