"""Parse the command line, and end every run in plain words."""

import argparse
import gc
import logging
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import NoReturn

import carpm
from carpm.cli.messages import in_flags, one_line, printable

GAUSSIAN = ("independent", "car", "sar", "spatial_lag", "icar", "slx", "sdem", "sdm", "sac", "gns")
FAMILIES = (
    "poisson (default), negative_binomial, zero_inflated_ or hurdle_ before either, binomial, beta_binomial, "
    "bernoulli, gaussian, student_t, gamma or beta; sar and spatial_lag: gaussian (default) or student_t; "
    "spatial_lag: probit"
)
FIELDS = "bym2 (default), icar, leroux, car, sar or none"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"carpm: error: {one_line(message)}. See {self.prog} --help.\n")


def _end(word: str) -> int | str:
    """Of a range: a count, or the name of a column."""
    return int(word) if re.fullmatch(r"-?\d+", word) else word


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="carpm", description="Fit and compare autoregressive models of areal data.")
    top.add_argument("--version", action="version", version=f"carpm {carpm.__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit one model")
    compare = commands.add_parser("compare", help="fit several models and compare them")
    for command in (fit, compare):
        add = command.add_argument
        add("data", metavar="DATA", help="a file, or one of south, columbus, nc_sids, tokyo and wheat")
        add(
            "formula",
            metavar="FORMULA",
            help="such as 'y ~ x1 + x2', or for glmm 'y ~ s(x) + rw(year)'; it is evaluated as Python code",
        )
        rules = (
            "queen (default), queen:TOLERANCE, rook, knn:6, band:70mi, lattice:20x25, or a FILE with a graph or a map"
        )
        add("--map", metavar="FILE", help="polygons, joined to the table by id, for the graph and the maps")
        add("--map-area", metavar="COLUMN", help="the map's column of ids, if several could be")
        add("--map-layer", metavar="LAYER", help="the map's layer, if its file has several")
        add("--clip", action="store_true", help="keep only the areas that both the table and the map or graph have")
        add("--neighbors", metavar="GRAPH", help=rules)
        add("--symmetrize", action="store_true", help="make each link run both ways, as CAR and ICAR need")
        add(
            "--weights",
            action="store_true",
            default=None,
            help="read a GWT file's values, or an edge list's lengths, as weights",
        )
        add("--area", metavar="COLUMN", help="the column of area ids")
        add("--kind", help="weighted (default), homogeneous, autocorrelation or rates")
        add("--exposure", metavar="COLUMN", help="expected counts or population, for glmm and --kind rates")
        add("--trials", metavar="COLUMN", help="glmm: the binomial trials")
        add("--se", metavar="COLUMN", help="glmm, gaussian: each row's known standard error")
        add("--se-transformed", action="store_true", default=None, help="--se is on the transformed response's scale")
        add("--link", help="glmm, with --se: log or logit, the scale on which the model is linear")
        add("--zeros", metavar="FORMULA", help="glmm: covariates for the zeros of a family that has them, as in '~ x'")
        add("--outcome", metavar="COLUMN", help="glmm: fit the rows of each of this column's values as an outcome")
        add = command.add_mutually_exclusive_group().add_argument
        add("--censored", nargs=2, type=_end, metavar=("LOW", "HIGH"), help="glmm: the range of suppressed counts")
        unrelated = "glmm: the missing counts are missing whatever their size"
        add("--not-censored", dest="censored", action="store_false", default=None, help=unrelated)
        add = command.add_mutually_exclusive_group().add_argument
        add("--adjusted", action="store_true", default=None, help="glmm: adjust the risks for every covariate")
        varying = "glmm: adjust the risks for these (default: those that vary within an area)"
        add("--adjust-for", dest="adjusted", nargs="+", metavar="COLUMN", help=varying)
        add("--crude", dest="adjusted", action="store_false", default=None, help="glmm: do not adjust the risks")
        add = command.add_argument
        add("--time", metavar="COLUMN", help="independent, sar, spatial_lag and their kin: a panel's column of periods")
        add("--effects", help="with --time: the fixed effects, area (default), time, both or none")
        add("--parts", help="glmm, icar: separate (default), a level for each connected part of the map; or pooled")
        add("--future", help="glmm: forecast (default), so that rows for later periods change nothing; or fitted")
        add("--mask-below", type=int, metavar="N", help="the report masks counts from 1 to N - 1 (default 5)")
        add("--title", metavar="TEXT", help="of the report")
        add("--names", nargs="+", metavar="COLUMN", help="the areas' names in the report, from the table or the map")
        add("--threshold", type=float, metavar="X", help="for the probabilities of exceeding it (default 1 for risks)")
        add("--by", metavar="COLUMN", help="glmm: give results for each of its values, and step through them")
        methods = "auto (default): exact draws, or for glmm ep, an approximation that takes seconds; or nuts"
        add("--method", choices=["auto", "exact", "nuts", "ep"], default="auto", metavar="METHOD", help=methods)
        add("--draws", type=int, default=1000, metavar="N", help="in each of four chains (default 1000)")
        add("--seed", type=int, metavar="N", help="for results that repeat")
        add(
            "--out", metavar="DIR", help="write a report, the summary, the posterior, the results by area and the plots"
        )
        add("--missing", action="append", metavar="TEXT", help="a further cell that means missing; may be repeated")
        add("--zero", action="append", metavar="TEXT", help="a cell that means zero, as in --zero=-; may be repeated")
        add("--keep-totals", action="store_true", default=None, help="keep rows that sum others, such as Both sexes")
        add("--header", type=int, nargs="+", metavar="LINE", help="the header's lines, counted from 1")
        add("--skip-footer", type=int, metavar="N", help="how many lines at the end are notes")
        add("--layer", help="the layer of a GeoPackage, the file in a zip, or the sheet of a workbook")
        add("--encoding", help="of a text file or Shapefile, if it is not UTF-8 or UTF-16")
        add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if the file leaves it open")
    fit.add_argument("--model", choices=[*GAUSSIAN, "glmm"], help="default car, or with --time spatial_lag")
    fit.add_argument("--prior", help="the prior on rho or tau_c, by name")
    fit.add_argument(
        "--durbin", action="store_true", default=None, help="independent, sar, spatial_lag: add the lagged covariates"
    )
    fit.add_argument("--family", help=f"glmm: {FAMILIES}")
    fit.add_argument("--field", help=f"glmm: {FIELDS}")
    between = "with --outcome: correlated (default), shared or independent"
    fit.add_argument("--between", nargs=1, help=between)
    add = compare.add_argument
    add("--between", nargs="+", action="extend", help=f"{between}; each is fitted")
    models = (
        f"from {', '.join(GAUSSIAN)} and glmm (default: independent, car, sar and icar; with --time independent, sar "
        "and spatial_lag; with --field or --family glmm)"
    )
    add("--models", nargs="+", choices=[*GAUSSIAN, "glmm"], metavar="MODEL", help=models)
    add("--family", "--families", nargs="+", action="extend", help=f"glmm: any of {FAMILIES}")
    add(
        "--field",
        "--fields",
        nargs="+",
        action="extend",
        help=f"glmm: any of {FIELDS}; each is fitted with each family",
    )
    return top


def main(argv: Sequence[str] | None = None, is_own_process: bool = False) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    options = parser().parse_args(words, argparse.Namespace(words=words))
    # Warnings wait for success, so that a failure is one line.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", carpm.CarpmWarning)
        logging.disable(logging.WARNING)
        try:
            with _lasting() if is_own_process else nullcontext():
                from carpm.cli.commands import run  # loads PyMC

            text = run(options)
        except (carpm.CarpmError, OSError, MemoryError) as error:
            print(f"carpm: error: {one_line(in_flags(_cause(error, caught)))}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("carpm: interrupted.", file=sys.stderr)
            return 130
        finally:
            logging.disable(logging.NOTSET)
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(map(printable, text.split("\n"))).encode(encoding, "replace").decode(encoding))
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"carpm: note: {one_line(in_flags(message))}", file=sys.stderr)
    return 0


def console() -> int:
    home = os.path.expanduser("~")
    if os.path.isdir(home) and os.access(home, os.W_OK):
        return main(is_own_process=True)
    with tempfile.TemporaryDirectory() as os.environ["HOME"]:  # PyTensor and ArviZ need a home that they can write
        return main(is_own_process=True)


@contextmanager
def _lasting() -> Iterator[None]:
    """What a block makes is kept from the collector, which would walk it again and again, and once more at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _cause(error: Exception, caught: list[warnings.WarningMessage]) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Give each area fewer neighbours, fit fewer areas with --clip, or take fewer --draws."
    if not re.search(r"(is|are) missing( for the| or|,)|none has a response|Too few rows", str(error)):
        return str(error)
    # A value is often missing because of the way that its cell was read.
    return " ".join([str(error), *(note for w in caught if "were read as missing" in (note := str(w.message)))])
