"""A small panel of counts with awkward names, and a reader for its report."""

import html
import json
import re
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from helpers import ep

import carpm

HOSTILE = [
    "</script><script>alert(1)</script>",
    '<img src="x.png" onerror="alert(2)">',
    "{{ 7 * 7 }} & $x_$",
    "Doña Ana",
]
IDS = [f"{1001 + 2 * k:05}" for k in range(24)]
NAMES = [*HOSTILE, *(f"County {k}" for k in range(4, 20)), "Wake", "St. Bernard", "Tromsø", "Prince George's"]


def boxes(rows, cols):
    row, col = np.divmod(np.arange(rows * cols), cols)
    return shapely.box(col, -row - 1, col + 1, -row)


SHAPES = gpd.GeoDataFrame({"GEOID": IDS, "NAME": NAMES}, geometry=boxes(4, 6))


@cache
def panel():
    """Area 5's count is suppressed in 2020, area 6 has no row for 2021, and 2023 is a forecast."""
    rng, (area, year) = np.random.default_rng(0), np.divmod(np.arange(96), 4)
    people, x = rng.integers(5000, 40000, 96), rng.normal(size=96)
    deaths = rng.poisson(people * 8e-4 * np.exp(0.3 * x + 0.15 * (area % 6) - 0.4 + 0.1 * year)).astype(float)
    data = pd.DataFrame({"fips": np.array(IDS)[area], "year": 2020 + year, "deaths": deaths, "people": people, "x": x})
    data.loc[data.year == 2023, "deaths"] = np.nan
    data.loc[20, ["deaths", "low", "high"]] = np.nan, 0, 30
    data = data.drop(index=25).sample(frac=1, random_state=0)
    W = carpm.Neighbors.contiguity(SHAPES.set_index("GEOID"))
    options = {"area": "fips", "exposure": "people", "field": "icar", "censored": ("low", "high")}
    model = carpm.models.glmm("deaths ~ x + rw(year)", data, W, **options)
    return data, model, ep(model, 100)


class Page:
    def __init__(self, path):
        self.source = path.read_text("utf-8")
        found = re.search(r'type="application/json">(.*?)</script>', self.source)
        self.data = found and json.loads(found[1])

    def text(self, section):
        inner = re.search(
            rf'id="{section}".*?>(.*?)</{"div" if section == "verdict" else "section"}>', self.source, re.S
        )
        return " ".join(html.unescape(re.sub("<.*?>", " ", inner[1])).split())

    def values(self, key, step=0):
        return pd.Series(self.data["values"][key][step], self.data["ids"], dtype=float)

    def corners(self):
        """The least x and y of each area's outline, in cells of the grid."""
        found = []
        for path in self.data["outlines"]["paths"]:
            found.append(np.cumsum(np.reshape(re.findall(r"-?\d+", path), (-1, 2)).astype(int), axis=0).min(axis=0))
        return np.array(found) / self.data["outlines"]["width"]
