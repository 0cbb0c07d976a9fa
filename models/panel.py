"""Homicide rates in the US South at four censuses, with a level for each county and each decade."""

import pandas as pd

import carpm

counties = carpm.datasets.load("south")
W = carpm.Neighbors.contiguity(counties)
data = pd.wide_to_long(counties.reset_index(), ["HR", "RD", "PS", "UE"], "FIPS", "year").reset_index()
model = carpm.models.spatial_lag("HR ~ RD + PS + UE", data, W, area="FIPS", time="year", effects="both", durbin=["RD"])

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))
    print(carpm.impacts(model, fit))
