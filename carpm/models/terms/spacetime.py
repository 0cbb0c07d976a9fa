"""The interaction of space and time (Knorr-Held 2000)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, check_choice, require_memory, total_memory, track, warn
from carpm.distributions.gmrf import GMRF
from carpm.distributions.kronecker import KroneckerField
from carpm.distributions.temporal import IndependentField
from carpm.formula.design import Design, is_constant_within
from carpm.formula.levels import alphabetical_ranks, groups_of, periods_of, places_of_levels, places_of_periods
from carpm.formula.new_rows import NewRows
from carpm.linalg.factor import Pencil
from carpm.linalg.saddle_point import BYTES_PER_ENTRY
from carpm.models.effect import Effect, FieldPrior
from carpm.models.identifiability import making_up, spans
from carpm.models.recipe import Samples
from carpm.models.spatial_effect import field_on
from carpm.models.terms.arguments import check_flag, column_of, name_of
from carpm.models.terms.forecast import at_periods
from carpm.models.terms.time import autoregression, past_periods, random_walk
from carpm.neighbors import canonical_ranks
from carpm.tables.by_area import by_area_and


class Courses(Effect):
    """A course in time for each value of a field."""

    field: KroneckerField
    of_area: Array  # if its values are the parts of a map: each area's

    @property
    def order(self) -> int:
        """Of the walk in time, or 0 if it is not a walk."""
        return self.shape[1] - self.field.along.rank

    def carried(self, places: Array, periods: Array, samples: Samples, rng: np.random.Generator) -> Array:
        """Its own values, by draw and row, in periods that may come after its last."""
        places, which = np.unique(places, return_inverse=True)
        sigma, (across, along) = samples[self.named("sigma")], self.field.parted(self.field_theta(samples))

        def shocks() -> Array:
            draws = track(zip(sigma, *across), "Forecasting", len(sigma))
            return np.array([s * self.field.across.standard_draw(rng, *theta)[places] for s, *theta in draws])

        return at_periods(samples[self.own_name][:, places], which, periods, self.field.along, along, shocks)


class SpaceTime(Courses):
    """spacetime(t)."""

    is_by_area = is_of_place = True

    def __init__(
        self,
        design: Design,
        t: pd.Series,
        time: str = "rw1",
        space: str = "icar",
        *,
        stationary: bool = True,
        name: str | None = None,
    ) -> None:
        check_choice("time", time, ("iid", "rw1", "rw2", "ar1"))
        check_choice("space", space, ("iid", "icar", "leroux", "car"))
        check_flag("stationary", stationary)
        if not stationary and time != "ar1":
            raise CarpmError("stationary= belongs to time='ar1'. Leave it out.")
        self.periods, labels = groups_of(column_of(t)) if time == "iid" else periods_of(column_of(t))
        n, count, self.areas = len(design.ids), len(labels), design.positions
        across = FieldPrior(IndependentField(n)) if space == "iid" else field_on(design.require_graph(), space)
        _check_size(across.field, count)
        if time in ("rw1", "rw2"):
            along = random_walk(count, int(time[-1]), past=past_periods(design, t, self.periods))
        else:
            along = autoregression(count, stationary) if time == "ar1" else FieldPrior(IndependentField(count))
        field = KroneckerField("SpaceTime", across.field, along.field)
        prior = across._replace(field=field, dependence={**across.dependence, **along.dependence})
        super().__init__(name_of(name, "spacetime", t), prior, [design.ids, labels], self.areas * count + self.periods)
        self.period_ranks = alphabetical_ranks(t, labels) if time == "iid" else np.arange(count)
        self.time, self.seen = t.name, None if time == "iid" else t.drop_duplicates()

    def values_at(self, rows: NewRows, samples: Samples, rng: np.random.Generator) -> Array:
        t = rows.argument(self.time)
        periods = places_of_levels(t, self.axes[1]) if self.seen is None else places_of_periods(t, self.seen)
        values = self.carried(rows.areas, periods, samples, rng)
        if isinstance(self.levels, Courses):
            values += self.levels.carried(self.levels.of_area[rows.areas], periods, samples, rng)
        return values

    @property
    def in_words(self) -> str:
        return f"changes in the map from one {self.time} to another"

    def ranks(self) -> Array:
        return (canonical_ranks(self.axes[0])[:, None] * self.shape[1] + self.period_ranks).ravel()

    def curve(self, draws: Array, slope: Array) -> tuple[Array, pd.Index]:
        areas, periods = np.divmod(np.arange(draws[0].size), self.shape[1])
        return draws.reshape(len(draws), -1), by_area_and(self.axes[0], self.axes[1], areas, periods)

    def centred_on(self, rows: Array, others: Sequence[Effect], samples: Samples) -> dict[str, Array]:
        """Its constraints run over gaps too, so in the rest it holds part of each area's level."""
        periods, firsts = np.unique(self.periods[rows], return_index=True)
        constrained = self.field.along.constraints()[0].nonzero()[1]
        if len(periods) == self.shape[1] or (self.order and np.isin(constrained, periods).all()):
            return {}
        left_out = np.vander(self.periods, self.order)  # the level, and any straight trend
        lines = {}
        for other in others:
            by = np.ones(len(rows)) if other.by is None else other.by
            if other.is_by_area and len(other.shape) == 1 and spans(left_out, by):
                lines[other.name] = by[rows][firsts]
        if len(lines) < self.order:
            warn(
                f"The share of {self.text} depends on the periods that have no data, since no random effect by area "
                "holds what it leaves out. Add the main field or slope that it lacks."
            )
        if not lines:
            return {}
        own, basis = samples[self.name].copy(), np.array(list(lines.values()))
        parts = own[:, :, periods] @ np.linalg.pinv(basis)
        own[:, :, periods] -= parts @ basis
        return {self.name: own} | {name: samples[name] + parts[:, :, k] for k, name in enumerate(lines)}

    def has_level_for(self, groups: Array) -> bool:
        if is_constant_within(self.areas, groups):
            return not self.order  # a walk leaves out each area's level
        return not self.field.across.null and super().has_level_for(groups)

    def check_beside(self, others: Sequence[Effect], X: Array) -> None:
        """Its constraints take out the main effects of time and of space."""
        t, rng = self.axes[1].name, np.random.default_rng(0)

        def are_held(groups: Array) -> bool:
            """Whether the rest of the model gives each group of rows a level of its own."""
            if not np.ptp(groups) or any(other.has_level_for(groups) for other in others):
                return True
            return bool(making_up(rng.random(groups.max() + 1)[groups], X).any())

        if self.field.across.null and not are_held(self.periods):
            self._warn(f"the level of each {t}", f"{'iid' if self.seen is None else 'rw'}({t}) or C({t})")
        if self.order and not are_held(self.areas):
            self._warn("each area's level", "a main field, as in field='bym2'")
        if self.order == 2 and not self._are_trends_held(others, X, rng.random(self.shape[0])[self.areas]):
            is_numeric = pd.api.types.is_numeric_dtype(self.seen)
            mend = f"spatial(by=center({t}))" if is_numeric else "spatial(by=center(x)), where x numbers the periods"
            self._warn("each area's straight trend", mend)

    def _are_trends_held(self, others: Sequence[Effect], X: Array, slopes: Array) -> bool:
        if any(other.is_by_area and other.by is not None and self._is_straight(other.by) for other in others):
            return True
        return bool(making_up(slopes * self.periods, np.column_stack([X, slopes])).any())

    def _is_straight(self, column: Array) -> bool:
        """In time, to within the unequal lengths of months and years."""
        is_course = np.ptp(column) > 0 and is_constant_within(self.periods, column)
        return is_course and abs(np.corrcoef(column, self.periods)[0, 1]) > 0.999

    def _warn(self, what: str, mend: str) -> None:
        warn(f"{self.text} is constrained to leave out {what}, and no other term has it. Add {mend}.")


def _check_size(across: GMRF, periods: int) -> None:
    """Each entry of the map's own factor becomes a block. On a small map the factor is a band as wide as it."""
    n, what = across.shape[0], f"An interaction of {across.shape[0]:,} areas and {periods:,} periods"
    independent, mend = BYTES_PER_ENTRY * n * periods * (min(n, periods) / 2 + 10), "Use fewer periods or areas."
    size = BYTES_PER_ENTRY * 3.0 * n**2 * periods
    if size > 2**27:
        pencil = Pencil(across.terms, "qdldl")
        size = min(size, BYTES_PER_ENTRY * pencil.fill() * float(periods) ** 2)
    if independent < min(size, 0.8 * total_memory()):
        mend = f"With space='iid' it would need about {independent / 2**30:.1f} GiB."
    require_memory(independent if isinstance(across, IndependentField) else size, what, mend)
