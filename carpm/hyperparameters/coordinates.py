"""A map from u to coordinates in which the log likelihood is nearly quadratic, and the posterior has unit spread.

In the logarithm of a variance the likelihood has a long flat tail, and a curved ridge wherever the data tell only the
sum of two. In the variances themselves a tail is a point and a ridge is straight. So each variance v becomes
log(v + c), which lies between the two, and the nodes so far choose c.
"""

import numpy as np

from carpm.base import Array
from carpm.hyperparameters.proposal import moments, whitened
from carpm.hyperparameters.target import Record, Target, differences, stencil

LOW = 10.0  # fall in the log posterior, past which a node has no say in c
POWERS = (-4, -1.3, 1.3, 4)


class Coordinates:
    def __init__(self, record: Record, modes: Array, root: Array, u: Array, weights: Array, in_logs: bool) -> None:
        """The spread is that of the weighted points round the nearest of the `modes`. `in_logs` makes c tiny."""
        self.target = target = record.target
        self.components, self.axes = _independent(target, modes[0], by_outcome=not in_logs)
        self.shifts = 1e-5 * _variances(target, modes[:1])[0, self.components]
        if len(self.components) and not in_logs:
            self.shifts = _shifts(record, root, self.components, self.axes)
        places, centres = self._unscaled(u), self._unscaled(modes)
        self.mean, self.covariance = moments(places, weights)
        if len(modes) > 1:
            gaps = whitened(places[:, None], centres, self.covariance)
            within = moments(places - centres[np.square(gaps).sum(axis=2).argmin(axis=1)], weights)[1]
            self.covariance = 0.99 * within + 0.01 * self.covariance

    def __call__(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.clip(np.nan_to_num(whitened(self._unscaled(u), self.mean, self.covariance), nan=1e9), -1e9, 1e9)

    def jacobians(self, u: Array) -> Array:
        """Return them by point, coordinate and axis of u."""
        return differences(self(stencil(u)).reshape(len(u), -1, u.shape[1]).transpose(0, 2, 1))

    def _unscaled(self, u: Array) -> Array:
        return np.hstack([np.log1p(_variances(self.target, u)[:, self.components] / self.shifts), u[:, self.axes]])


def _variances(target: Target, u: Array) -> Array:
    return np.hstack(target.variances(u))


def _independent(target: Target, u: Array, by_outcome: bool) -> tuple[Array, Array]:
    """Choose variances and axes of u that together tell u.

    Any outcomes' variances come first, unless they hide a loading's sign; then the plain axes, variances, and any axis.
    """
    unit, first = np.eye(len(u)), target.variances(u[None])[0].shape[1]
    points = np.vstack([u, u - 2 * np.diag(u)])  # and its mirror images
    logs = np.log(_variances(target, stencil(points)) + 1e-300).reshape(len(points), 2 * len(u) + 1, -1)
    slopes, *mirrored = (np.vstack([differences(own.T), unit]) for own in logs)
    chosen = list[int]()
    count, plain = len(slopes) - len(u), len(slopes) - len(u) + np.flatnonzero(target.is_plain)
    for k in [*range(first, count if by_outcome else 0), *plain, *range(first), *range(count, len(slopes))]:
        if np.linalg.matrix_rank(slopes[[*chosen, k]], tol=1e-4) > len(chosen):
            chosen.append(k)
    if by_outcome and count > first and np.ptp([np.sign(np.linalg.det(own[chosen])) for own in (slopes, *mirrored)]):
        return _independent(target, u, by_outcome=False)
    places = np.array(chosen)
    return places[places < count], places[places >= count] - count


def _shifts(record: Record, root: Array, components: Array, axes: Array) -> Array:
    """Return the c's with which a quadratic best fits the values and slopes at the high nodes."""
    falls, d = record.heights.max() - record.heights, len(root)
    high = np.flatnonzero(falls <= max(LOW, np.sort(falls)[: 3 * d + 3][-1]))
    high = high[:: 1 + len(high) // (60 + 2 * d)]
    u, weights, (i, j) = record.u[high], 1 / (2 + falls[high]), np.triu_indices(d + 1)
    around = _variances(record.target, stencil(u))[:, components].reshape(len(u), 2 * d + 1, -1).transpose(0, 2, 1)
    variances, growths = around[..., 0], differences(around) @ root
    known = np.column_stack([record.values[high] - record.values[high].max(), record.gradients[high] @ root])
    known = (known * weights[:, None]).ravel()

    def misfit(shifts: Array) -> float:
        places = np.hstack([np.log1p(variances / shifts), u[:, axes]])
        terms = np.zeros((len(u), d + 1, d + 1))  # by node; the value and then the slopes; one and then the coordinates
        terms[:, 0, 0], terms[:, 0, 1:] = 0.5, (places - places.mean(axis=0)) / 2
        terms[:, 1:, 1 : len(shifts) + 1] = (growths / (variances + shifts)[..., None]).transpose(0, 2, 1)
        terms[:, 1:, len(shifts) + 1 :] = root[axes].T
        values = 2 * terms[:, :1] * weights[:, None, None]
        design = (values[..., i] * terms[..., j] + values[..., j] * terms[..., i]).reshape(len(known), -1)
        design /= np.linalg.norm(design, axis=0) + 1e-300
        fitted = design @ np.linalg.solve(design.T @ design + 1e-12 * np.eye(len(i)), known @ design)
        return float(np.square(known - fitted).sum())

    typical = np.exp(weights @ np.log(variances + 1e-300) / weights.sum())
    starts = [typical * np.exp(power) for power in (-9, -2, 0)] + [np.full(len(typical), 3 * typical.sum())]
    least, shifts = min(((misfit(start), start) for start in starts), key=lambda pair: pair[0])
    for is_moved in np.eye(len(shifts)):
        tries = [shifts * np.exp(power * is_moved) for power in POWERS]
        least, shifts = min([(least, shifts), *((misfit(own), own) for own in tries)], key=lambda pair: pair[0])
    return shifts
