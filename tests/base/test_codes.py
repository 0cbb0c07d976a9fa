import numpy as np

from carpm.base import joint_codes


def test_codes_rank_the_distinct_rows():
    table = np.random.default_rng(0).integers(-2, 2, (200, 3)) * [1, 0.5, 1e15]
    rows = list(map(tuple, table))
    assert joint_codes(*table.T).tolist() == [sorted(set(rows)).index(row) for row in rows]
