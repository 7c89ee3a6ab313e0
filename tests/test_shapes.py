"""The tests run with the package's shape annotations checked."""

import jax
import numpy as np
import pytest
import shapes
from jaxtyping import Array, Float, TypeCheckError

import lpvjax as lpv
from lpvjax.models import words


@pytest.mark.parametrize("run", [words.kron, jax.jit(words.kron)], ids=["eager", "traced"])
def test_axes_of_one_name_must_agree(run):
    assert run(np.ones((5, 2)), np.ones((5, 3))).shape == (5, 6)
    # Broadcasting would take this without a word.
    with pytest.raises(TypeCheckError, match="kron"):
        run(np.ones((5, 2)), np.ones((1, 3)))


def test_the_fields_of_a_result_are_checked():
    two, three = np.ones(2), np.ones(3)
    with pytest.raises(TypeCheckError, match="vaf"):
        lpv.Scores(two, three, two, np.ones(()), "simulation", ("a", "b"))


@pytest.mark.parametrize(
    ("hint", "wrap"),
    [
        (Float[Array, " n"], lambda x: x),
        (Float[Array, " n"] | None, lambda x: x),
        (tuple[int, Float[Array, " n"]], lambda x: (0, x)),
        (list[Float[Array, " n"]], lambda x: [x]),
        (dict[str, Float[Array, " n"]], lambda x: {"x": x}),
    ],
)
def test_a_returned_array_is_checked_wherever_it_is(hint, wrap):
    @shapes.jaxtyped_where_shaped(typechecker=shapes.checked)
    def head(x: Float[Array, " n"], count) -> hint:
        return wrap(x[:count])

    head(np.ones(3), 3)
    with pytest.raises(TypeCheckError, match="return value"):
        head(np.ones(3), 2)


@pytest.mark.parametrize("y", ["text", [[1], [1, 2]], np.ones((2, 2, 2)), np.ones(3) * 1j])
def test_bad_input_still_meets_the_products_own_checks(y):
    with pytest.raises(lpv.DataError):
        lpv.Data(y=y)
