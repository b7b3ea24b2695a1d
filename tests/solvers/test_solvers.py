import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mnar_dask.solvers import simple_rules
from mnar_dask.solvers.baseline import fit_baseline
from mnar_dask.solvers.echoes import Echo
from mnar_dask.solvers.pooling import pool
from mnar_dask.solvers.rates import logistic_rates
from mnar_dask.solvers.selection import Design, Regression, Rows
from mnar_dask.solvers.stability import spectral_radius
from tests.small_panels import normalise_rows, random_network, rmse


def test_pooling_agrees_with_integration_on_a_grid():
    rng = np.random.default_rng(0)
    variance = rng.uniform(0.005, 0.05, 30)
    estimate = rng.normal(0.2, np.sqrt(0.15**2 + variance))
    mean, spread = np.linspace(-0.3, 0.7, 301)[:, None, None], np.linspace(0.001, 0.6, 300)[:, None]
    total = variance + spread**2
    logs = -0.5 * np.sum((estimate - mean) ** 2 / total + np.log(total), axis=2, keepdims=True)
    chances = np.exp(logs - mean**2 / 2 - (spread / 0.25) ** 2 / 2)
    chances /= chances.sum()
    effects = mean + (estimate - mean) * spread**2 / total
    first = np.sum(chances * effects, axis=(0, 1))
    wary = chances * spread / np.sum(chances * spread)  # the intervals' prior vanishes at zero
    errors = np.sum(wary * ((effects - first) ** 2 + variance * spread**2 / total), axis=(0, 1))
    pooled = pool(np.append(estimate, 9), np.append(variance, np.inf))
    assert_allclose(pooled.effects, np.append(first, first.mean()), atol=1e-3)
    assert_allclose(pooled.effect_variances[:-1], errors, rtol=0.02)


@pytest.mark.parametrize("n_users", [12, 300])
def test_spectral_radius_of_the_kronecker_sum(n_users):
    rng = np.random.default_rng(1)
    w1, w2 = (normalise_rows(random_network(rng, n, 6 / n)) for n in (n_users, 3))
    lam, gam = rng.uniform(-0.5, 2, n_users), rng.uniform(0, 0.9, 3)
    step = np.kron(lam[:, None] * w1, np.eye(3)) + np.kron(np.eye(n_users), gam[:, None] * w2)
    found = spectral_radius(
        [sparse.csr_array(rows) for rows in np.split(w1, 2)], sparse.csr_array(w2), lam, gam, 0
    )
    assert found == pytest.approx(np.abs(np.linalg.eigvals(step)).max(), rel=1e-3)


def test_logistic_rates_settle_when_a_group_is_never_observed():
    basis = np.linalg.qr(np.column_stack([np.ones(6), [0, 0, 0, 1, 1, 1]]))[0]
    assert_allclose(
        logistic_rates(np.array([0, 0, 0, 2, 3, 4]), 10, basis), [0, 0, 0, 0.3, 0.3, 0.3], atol=1e-6
    )


def test_the_baseline_finds_the_rank_and_beats_the_cell_means():
    rng = np.random.default_rng(2)
    truth = rng.normal(size=(150, 3)) @ rng.normal(size=(3, 40)) + rng.normal(size=(150, 1))
    counts = rng.poisson(1.5, truth.shape) * 1.0
    means = np.where(counts > 0, truth + rng.normal(size=truth.shape) / np.sqrt(np.maximum(counts, 1)), 0)
    model = fit_baseline(counts, means, np.ones((150, 1)), 1.0)
    assert model.rank == 3
    assert rmse(model.fitted(counts, means, np.ones((150, 1))), truth) < 0.4


def test_selection_keeps_useful_terms_and_respects_signs():
    rng = np.random.default_rng(3)
    features, regime = rng.normal(size=(3, 4000)), rng.integers(0, 2, 4000)
    target = (0.5 + 0.3 * regime) * features[0] - 0.5 * features[2] + rng.normal(size=4000)
    design = Design(["useful", "idle", "bounded"], 2, np.array([1, 1, 0], bool), np.array([0, 0, 1], bool))
    regression = Regression(Rows(features, target, regime, np.arange(4000) % 8, np.ones(4000)), design)
    choice = regression.select(design.terms)
    assert list(choice) == ["useful"]
    assert_allclose(regression.coefficients(choice), [[0.5, 0, 0], [0.8, 0, 0]], atol=0.06)
    assert np.sum((target - regression.held_out_fit(choice)) ** 2) == pytest.approx(
        regression.fold_losses(choice).sum()
    )


def test_simple_rules_by_hand():
    y = np.array([[[1, np.nan, 4, 9], [np.nan] * 4]])
    forecasts, completions = simple_rules.forecasts(y, 3), simple_rules.completions(y)
    assert_allclose(
        [forecasts[rule][0, :, 0] for rule in ("cell mean", "last value")], [[2.5, 2.5], [4, 2.5]]
    )
    assert completions["interpolation"][0, 0, 1] == 2.5


def test_an_echo_s_bias_is_that_of_a_regression_within_cells():
    errors = np.random.default_rng(0).normal(size=(200_000, 9))
    lagged = errors[:, :-2]  # each error returns two periods later
    lagged, errors = (x - x.mean(axis=1, keepdims=True) for x in (lagged, errors[:, 2:]))
    slope = np.sum(lagged * errors) / np.sum(lagged**2)
    assert Echo(1.0, delay=2).bias(7) == pytest.approx(slope, abs=0.003)
