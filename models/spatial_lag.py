"""Crime in Columbus, where each neighbourhood's crime raises its neighbours'."""

import pymc as pm

import carpm

data = carpm.datasets.load("columbus")
W = carpm.Neighbors.contiguity(data)
data = W.align(data)
X = data[["INC", "HOVAL"]] - data[["INC", "HOVAL"]].mean()
y = data["CRIME"].to_numpy()
lagged = W.sparse @ y / W.sparse.sum(axis=1)

with pm.Model(coords={"coef": X.columns, "area": W.ids}) as model:
    rho = carpm.priors.ModifiedJeffreys("rho", W)
    mean = pm.Flat("intercept") + X.to_numpy() @ pm.Flat("beta", dims="coef") + rho * lagged
    sigma = carpm.priors.ScaleInvariant("sigma")
    # y is on both sides, so this is a density only with its Jacobian. For leave-one-out use the template.
    pm.Potential("y", pm.logp(pm.Normal.dist(mean, sigma), y).sum() + carpm.ops.log_determinant(W)(rho))

if __name__ == "__main__":
    fit = carpm.sample(model, random_seed=1)
    print(carpm.summary(fit))
