import numpy as np
import pytest
from scipy.stats import linregress, norm, t

from blurid.batch.trends import fit_trend


def series(seed, count=30, scatter=0.02):
    random = np.random.default_rng(seed)
    times, errors = random.uniform(20, 24, count), random.uniform(0.005, 0.03, count)
    return times, 1 + 0.05 * times + random.normal(0, np.hypot(errors, scatter)), errors


def test_with_equal_errors_it_is_ordinary_least_squares():
    times, values, _ = series(0)
    trend, plain = fit_trend(times, values, np.full(30, 0.001)), linregress(times, values)
    assert (trend.level, trend.slope) == pytest.approx((plain.intercept, plain.slope))
    assert trend.error == pytest.approx(plain.stderr * t.ppf(norm.cdf(1), 28))


@pytest.mark.parametrize(("count", "scatter", "stated"), [(30, 0.02, 1), (6, 0, 1), (30, 0, 8)])
def test_the_error_covers_the_truth_two_times_in_three(count, scatter, stated):
    draws = (series(seed, count, scatter) for seed in range(200))
    trends = [fit_trend(times, values, stated * errors) for times, values, errors in draws]
    assert np.mean([abs(each.slope - 0.05) < each.error for each in trends]) == pytest.approx(
        0.68, abs=0.08
    )
    assert np.mean([each.outliers.any() for each in trends]) < 0.04


def test_scenes_that_stand_out_are_marked_and_do_not_tilt_it():
    times, values, errors = series(1)
    late = np.argsort(times)[-4:]
    values[late] += 0.4
    trend = fit_trend(times, values, errors)
    assert set(np.flatnonzero(trend.outliers)) == set(late)
    assert abs(trend.slope - 0.05) < 2.5 * trend.error < 0.02


@pytest.mark.parametrize("count", [1, 2, 8])
def test_equal_scenes_of_one_time_have_a_level_and_no_slope(count):
    trend = fit_trend(np.zeros(count), np.full(count, 3.0), np.zeros(count))
    assert (trend.level, trend.error, trend.outliers.any()) == (pytest.approx(3), None, False)
