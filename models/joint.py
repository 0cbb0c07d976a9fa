"""Sudden infant deaths in North Carolina in two periods, whose maps are correlated."""

import carpm

data, W = carpm.datasets.load("nc_sids"), carpm.datasets.neighbors("nc_sids")
periods = {
    name: carpm.models.glmm(f"SID{year} ~ 1", data, W, exposure=f"BIR{year}")
    for name, year in (("early", 74), ("late", 79))
}
model = carpm.models.joint(periods, between="correlated")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))
    print(carpm.relative_risk(model, fit, rank=True).loc["late"].nsmallest(5, "rank"))
