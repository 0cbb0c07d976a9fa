from carpm.base.compiling import compiled


def test_a_kernel_runs_where_it_cannot_be_cached():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # Numba finds no place for the cache of a function with no file
    assert compiled()(scope["double"])(3) == 6
