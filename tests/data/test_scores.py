import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import lpvjax as lpv
from lpvjax.data.scores import correlation_time
from lpvjax.estimation.state_space.whiteness import whiteness_of
from lpvjax.records.recording import Recording


def test_the_measures_on_a_worked_example():
    y = np.array([[3.0, 4], [-3, -4], [np.nan, np.nan]])
    scores = lpv.score(y, [[3, 3], [-3, -5], [9, 9]], kind="prediction", names=["a", "b"])
    assert_allclose([scores.fit, scores.vaf, scores.rmse], [[100, 75], [100, 100], [0, 1]])
    assert_allclose(scores.best_fit_rate, 80)
    assert "prediction of b: fit 75.00 %" in str(scores)


def test_the_best_fit_rate_is_a_mean_of_norms():
    assert_allclose(lpv.score([1, -1, 1, -1], [0, -1, 1, -1]).best_fit_rate, 75)


def test_a_diverged_run_scores_zero():
    scores = lpv.score([1, 2, 3], [1e300, np.inf, np.nan])
    assert (scores.fit, scores.vaf, scores.best_fit_rate, scores.rmse) == (0, 0, 0, np.inf)


@pytest.mark.parametrize(
    ("errors", "passes"),
    [
        (lambda e, p, u: e, True),
        (lambda e, p, u: np.where(np.arange(4000)[:, None] % 7, e, np.nan), True),
        (lambda e, p, u: e + 0.3 * u, True),  # as in closed loop
        (lambda e, p, u: e + 0.15 * np.roll(e, 3), False),
        (lambda e, p, u: e + 0.15 * p * np.roll(e, 1), False),
        (lambda e, p, u: e + 0.15 * p * np.roll(u, 2), False),
        (lambda e, p, u: e + 0.2 * np.roll(e, 1) + 1e3 * (np.arange(4000)[:, None] == 9), False),
        (lambda e, p, u: e * np.linspace(0.2, 2, 4000)[:, None], False),
    ],
)
def test_what_passes_as_noise(rng, errors, passes):
    e, p, u = rng.normal(size=(3, 4000, 1))
    chunks = Recording([lpv.Data(u=u, p=p, y=e)], None, parallel=False).lay_out("upy")
    assert whiteness_of(chunks, errors(e, p, u)).is_white == passes


def test_the_correlation_time_of_a_first_order_process(rng):
    errors = scipy.signal.lfilter([1], [1, -0.8], rng.normal(size=(100000, 1)), axis=0)
    assert_allclose(correlation_time(errors), (1 + 0.8) / (1 - 0.8), rtol=0.1)
