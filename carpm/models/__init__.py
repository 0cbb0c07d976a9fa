"""Templates: each turns a formula, a table and a graph into an ordinary ``pm.Model``.

Formulas are formulaic's, and are evaluated as Python code. Rows meet areas by id: the column named
by `area`, else the frame's index. ``priors={"beta": pm.Normal.dist(0, 10)}`` replaces a default.
"""

from carpm.models.auto_models import auto_poisson, autologistic
from carpm.models.econometric import independent, sar, spatial_lag
from carpm.models.gaussian import car, icar
from carpm.models.glmm_template import glmm
from carpm.models.joint_template import joint
from carpm.models.multivariate import multivariate_car

__all__ = [
    "auto_poisson", "autologistic", "car", "glmm", "icar", "independent", "joint", "multivariate_car", "sar",
    "spatial_lag",
]  # fmt: skip
