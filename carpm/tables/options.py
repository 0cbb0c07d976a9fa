"""What the caller says about a file."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from carpm.base import check_choice, check_count


@dataclass(frozen=True)
class ReadOptions:
    as_text: Collection[str] = ()
    missing: Collection[str] = ()
    layer: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    zero: Collection[str] = ()
    keep_totals: bool = False
    header: Collection[int] = ()
    skip_footer: int | None = None
    # The command line knows what the table is for.
    formula: str | None = None
    columns: Collection[str] = ()  # that other options name

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, [".", ","])
        for line in self.header:
            check_count("Lines count from 1, so header=", line)
        check_count("skip_footer=", self.skip_footer or 0, least=0)

    def names(self, column: str) -> bool:
        bare = re.sub("`[^`]*`", " ", self.formula or "")
        is_bare = column.isidentifier() and re.search(rf"(?<![\w.]){column}(?![\w(])", bare) is not None
        is_quoted = any(f"{quote}{column}{quote}" in (self.formula or "") for quote in "`'\"")
        return is_bare or is_quoted or column in self.as_text or column in self.columns

    def may_use(self, column: str) -> bool:
        """Whether notes on a column are worth reading."""
        return self.formula is None or self.names(column) or bool(re.search(r"[~+]\s*\.\s*($|[-+])", self.formula))

    def is_factor(self, column: str) -> bool:
        pattern = rf"(\b(C|iid)\(|\(\s*1\s*\|)\s*`?{re.escape(column)}`?\s*[,)]"
        return re.search(pattern, self.formula or "") is not None
