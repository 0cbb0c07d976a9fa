"""The sizes past which input is refused before any memory is spent on it."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

from carpm.base.errors import CarpmError

MAX_AREAS = 20_000_000
MAX_LINKS = 200_000_000
MAX_FILE_BYTES = 8 * 2**30


def check_graph_size(areas: float, links: float = 0, source: str = "The graph", bytes_a_link: int = 48) -> None:
    """Refuse a graph past the limits. A link is one direction of an edge."""
    if areas > MAX_AREAS:
        raise CarpmError(
            f"{source} claims {int(areas):,} areas, past the limit of {MAX_AREAS:,}. Check the count, or split the map."
        )
    if links > MAX_LINKS:
        raise CarpmError(
            f"{source} would have about {int(links):,} links, past the limit of {MAX_LINKS:,}. "
            "Give each area fewer neighbours."
        )
    require_memory(bytes_a_link * links, source, "Give each area fewer neighbours, or split the map.")


def check_file(path: Path) -> None:
    """Refuse a path that is no file, or too large a one."""
    if not path.is_file():
        raise CarpmError(f"There is no file {str(path)!r}. Check the path.")
    check_bytes(path.stat().st_size, path.name)


def check_bytes(size: int, name: str) -> None:
    """Refuse content past the limit on file size."""
    if size > MAX_FILE_BYTES:
        raise CarpmError(
            f"{name} holds {size / 2**30:.1f} GiB, past the limit of {MAX_FILE_BYTES // 2**30} GiB. "
            "Keep only the columns and areas that you need."
        )


def total_memory() -> float:
    """Bytes of memory that this process may use."""
    total = psutil.virtual_memory().total
    return min(total, cgroup_limit(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")), _address_space_left())


def _address_space_left() -> float:
    """Under `ulimit -v`, which batch schedulers set. Libraries and threads have taken some of it already."""
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if psutil.LINUX else -1
    return math.inf if limit < 0 else limit - process.memory_info().vms


def cgroup_limit(membership: Path, mount: Path) -> float:
    """The tightest memory limit on this process's control group or one above it, in either version of cgroups."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    tightest = math.inf
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such group here, or "max"
                tightest = min(tightest, int((mount / controller / folder / file).read_text()))
    return tightest


def require_memory(size: float, what: str, mend: str) -> None:
    """Refuse work that needs `size` bytes, if they cannot be had."""
    if size > 2**27 and size > 0.8 * total_memory():
        raise CarpmError(
            f"{what} needs about {size / 2**30:,.1f} GiB, and there are {total_memory() / 2**30:.1f} GiB to use. {mend}"
        )
