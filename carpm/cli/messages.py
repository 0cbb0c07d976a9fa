"""The library's messages, as the command line gives them."""

import re


def printable(text: str) -> str:
    """Users' names must not steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def one_line(text: str) -> str:
    return " ".join(printable(text).split())


def in_flags(message: str) -> str:
    """The library's advice, in the command line's terms."""
    message = re.sub(r"carpm\.read_table\(\.\.\., ((?:missing|zero)=('.*?'|\".*?\")|decimal=)\)", r"\1", message)
    message = message.replace("censored=False", "--not-censored").replace("adjusted=False", "--crude")
    message = re.sub(r"\bcensored=\((\d+), (\d+)\)", r"--censored \1 \2", message)
    message = re.sub(r"\b(header|skip_footer)=(\d*)", lambda m: f"--{m[1].replace('_', '-')} {m[2]}".strip(), message)
    message = re.sub(r"\b(missing|zero)=(?=['\"])", r"--\1=", message).replace("map_area=", "map-area=")
    message = re.sub(
        r"\b(map-area|area|prior|kind|family|field|exposure|trials|method|layer|time|effects)='([^']*)'",
        r"--\1 \2",
        message,
    )
    message = re.sub(r"\b(map-area|area|exposure|trials|se|censored|decimal|layer|time|effects)=", r"--\1", message)
    message = re.sub(r"^by=(?=['\"])", "--by ", message)
    for library, flag in {
        "Neighbors(W).symmetrized()": "--symmetrize",
        "read it with weights=True": "pass --weights",
        "give its encoding": "pass --encoding",
        "drop the rows that are off the map": "pass --clip to leave out the rows that are off the map",
        "adjusted=": "--adjust-for",
        "se_transformed=True": "--se-transformed",
        "keep_totals=True": "--keep-totals",
        "with by=": "with --by ",
        "of by=": "of --by",
        "draws=": "--draws",
        "tolerance=0": "--neighbors queen:0",
        "Neighbors.nearest or Neighbors.distance_band": "--neighbors knn:6 or --neighbors band:DISTANCE",
        "carpm.models.glmm": "--model glmm",
    }.items():
        message = message.replace(library, flag)
    return message
