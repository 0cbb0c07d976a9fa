"""Homicides in the US South over four decades: a smooth, a varying slope and a type IV interaction."""

import pandas as pd

import carpm

counties, W = carpm.datasets.load("south"), carpm.datasets.neighbors("south")
panel = pd.wide_to_long(counties.reset_index(), ["HOM", "PO", "RD", "PS"], "FIPS", "year").reset_index()
panel = panel.assign(year=1900 + panel["year"], person_years=3 * panel["PO"])

formula = "HOM ~ s(PS) + spatial(by=RD) + rw(year) + spacetime(year)"
model = carpm.models.glmm(formula, panel, W, area="FIPS", exposure="person_years")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))
    print(carpm.variance_shares(model, fit))
    print(carpm.relative_risk(model, fit, by="year", regions="STATE_NAME")["median"].unstack())
