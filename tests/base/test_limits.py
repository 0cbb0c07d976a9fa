import pytest

from carpm import CarpmError, Neighbors
from carpm.base import limits
from carpm.base.limits import cgroup_limit


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/jobs/7", {"memory.max": "max", "jobs/7/memory.max": "5", "jobs/8/memory.max": "1"}, 5),
        ("0::/jobs/7", {"jobs/memory.max": "3", "jobs/7/memory.max": "max"}, 3),
        (
            "5:cpu:/a\n4:memory:/b\n0::/",
            {"memory/memory.limit_in_bytes": "9", "memory/b/memory.limit_in_bytes": "4"},
            4,
        ),
        ("4:memory:/docker/1", {"memory/memory.limit_in_bytes": "9"}, 9),
        ("", {}, float("inf")),
    ],
)
def test_the_memory_limit_is_that_of_the_processs_own_group(tmp_path, membership, files, expected):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroup_limit(tmp_path / "cgroup", tmp_path) == expected


def test_a_lattice_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: 2.0**30)
    with pytest.raises(CarpmError, match="The lattice needs about"):
        Neighbors.lattice(4000, 4000)
