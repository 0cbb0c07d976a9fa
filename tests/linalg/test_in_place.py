import numpy as np
import pytest
import scipy.sparse as sp

from carpm.linalg.in_place import add_product, add_sparse_product, set_products


@pytest.mark.parametrize("columns", [1, 5, 700])
@pytest.mark.parametrize("form", ["dense", "csr", "csc"])
def test_a_product_is_added_in_place(form, columns):
    rng = np.random.default_rng(0)
    left = rng.normal(size=(300, 40)) * (rng.random((300, 40)) < 0.1)
    right, out = rng.normal(size=(columns, 40)).T, rng.normal(size=(300, columns))
    expected = out + left @ right
    if form == "dense":
        add_product(out, left, right)
    else:
        add_sparse_product(out, sp.csr_array(left).asformat(form), right)
    np.testing.assert_allclose(out, expected, atol=1e-12)


@pytest.mark.parametrize("columns", [1, 700])  # in one part, and in several
def test_a_dense_and_a_sparse_product_replace_what_was_there(columns):
    rng = np.random.default_rng(0)
    dense, sparse = rng.normal(size=(300, 2)), rng.normal(size=(300, 40)) * (rng.random((300, 40)) < 0.1)
    first, second, out = rng.normal(size=(2, columns)), rng.normal(size=(40, columns)), np.full((300, columns), np.nan)
    set_products(out, dense, first, sp.csr_array(sparse), second)
    np.testing.assert_allclose(out, dense @ first + sparse @ second, atol=1e-12)


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="does not fit"):
        add_sparse_product(np.zeros((3, 2)), sp.eye_array(3), np.zeros((2, 2)))
