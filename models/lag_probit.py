"""Which counties of the US South had over ten homicides a year for each 100,000 people, around 1990."""

import carpm

data = carpm.datasets.load("south")
model = carpm.models.spatial_lag("I(HR90 > 10) ~ RD90 + PS90", data, carpm.Neighbors.contiguity(data), family="probit")

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))
    print(carpm.impacts(model, fit))
