"""Public data sets that need no download."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from carpm.base import check_choice
from carpm.datasets.standards import standard_population
from carpm.neighbors import Neighbors

__all__ = ["credit", "load", "names", "neighbors", "standard_population"]

_HERE = Path(__file__).parent
_CREDITS = {
    "south": "Baller, Anselin, Messner, Deane and Hawkins (2001), NCOVR; from libpysal 4.1.1, BSD-3.",
    "wheat": "Mercer and Hall (1911); from R's spData, CC0.",
    "columbus": "Anselin (1988), Spatial Econometrics, Table 12.1; installed by libpysal.",
    "nc_sids": "Cressie (1993), Statistics for Spatial Data; installed by libpysal. "
    "Neighbours from Cressie and Chan (1989), through R's spData, CC0.",
    "tokyo": "Nakaya, Fotheringham, Brunsdon and Charlton (2005); installed by libpysal.",
}


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_CREDITS)


def credit(name: str) -> str:
    """Who collected a data set, and where this copy comes from."""
    check_choice("name", name, _CREDITS)
    return _CREDITS[name]


def load(name: str) -> pd.DataFrame:
    """A data set, indexed by area id, with its credit in ``attrs["credit"]``.

    Parameters
    ----------
    name : str
        - "south": 1,412 counties of the US South, 1960 to 1990. HR is homicides per 100,000 a year,
          HOM homicides over three years, PO population, RD resource deprivation, PS population
          structure, MA median age, DV the divorce rate and UE unemployment.
        - "wheat": grain yield on a 20 × 25 grid of plots, row by row. It has no geometry.
        - "columbus": CRIME, income (INC) and house value (HOVAL) in 49 neighbourhoods, 1980.
        - "nc_sids": sudden infant deaths (SID74, SID79), births (BIR) and non-white births (NWBIR) in
          North Carolina's 100 counties.
        - "tokyo": observed (db2564) and expected (eb2564) deaths at ages 25 to 64 in 262
          municipalities, 1990, with OCC_TEC, OWNH, POP65 and UNEMP.

    Returns
    -------
    GeoDataFrame, or DataFrame for "wheat"
    """
    source = credit(name)
    frame = _LOADERS[name]()
    frame.attrs["credit"] = source
    return frame


def neighbors(name: str) -> Neighbors:
    """A data set's usual graph.

    That is the rook lattice for "wheat", county seats within 30 miles for "nc_sids" (two counties are
    islands), and queen contiguity for the rest: to within a metre for "tokyo", whose borders are untidy.
    """
    if name == "wheat":
        return Neighbors.lattice(20, 25)
    if name == "nc_sids":
        return Neighbors.read(_HERE / "nc_30_miles.gal", ids=load(name).index)
    return Neighbors.contiguity(load(name), tolerance=1.0 if name == "tokyo" else None)


def _map(path: Path) -> Any:
    import geopandas  # slow to import

    return geopandas.read_file(path)


def _example(name: str) -> Path:
    # Found by path, since libpysal.examples also deals in downloads.
    return Path(find_spec("libpysal").origin).parent / "examples" / name  # type: ignore[arg-type, union-attr]


def _tokyo() -> Any:
    shapes = _map(_example("tokyo/tokyomet262.shp")).set_index("AreaID")
    shapes.geometry = shapes.make_valid(method="structure", keep_collapsed=False)
    return shapes.join(pd.read_csv(_example("tokyo/Tokyomortality.csv"), index_col="IDnum0"))


_LOADERS: dict[str, Callable[[], Any]] = {
    "south": lambda: _map(_HERE / "south.gpkg").set_index("FIPS"),
    "wheat": lambda: pd.read_csv(_HERE / "wheat.csv"),
    "columbus": lambda: _map(_example("columbus/columbus.shp")).set_index("POLYID"),
    "nc_sids": lambda: _map(_example("sids2/sids2.shp")).set_index("FIPS").set_crs("EPSG:4267"),
    "tokyo": _tokyo,
}
