"""The filter against dense linear algebra."""

import numpy as np
import pytest

from tests.grid.streams import as_row, friedman, predict, run
from tnkf_stream import TNKFClassifier, TNKFRegressor
from tnkf_stream.compiling import compiled
from tnkf_stream.grid.filter.layout import DEVIATION, LEVEL, SLOT, START, VALUE
from tnkf_stream.grid.inputs.lookup import evaluate
from tnkf_stream.grid.kernels import covariance
from tnkf_stream.grid.kernels.neighbours import measure_distances, pick_nearest
from tnkf_stream.grid.running.window import grouped, padded
from tnkf_stream.tt import matrices, vectors

PLAIN = {"forgetting": 1.0, "n_neighbors": 0}


@compiled
def observe_all(upper, diagonal, slopes, noises):
    size = len(diagonal)
    projected, work = np.empty((1, size), np.float32), np.empty((3, size), np.float32)
    for row in range(len(slopes)):
        covariance.project(upper, 0, 0, size, slopes[row : row + 1], 1, projected)
        covariance.observe(upper, 0, 0, size, diagonal, projected[0], noises[row], work)


@pytest.mark.parametrize("seed", range(8))
def test_the_factors_equal_the_inverse_of_the_information(seed):
    rng = np.random.default_rng(seed)
    size = 8 * int(rng.integers(1, 9))
    slopes = rng.normal(size=(100, size)).astype(np.float32)
    noises = 10 ** rng.uniform(-2, 1, 100)
    upper, diagonal = covariance.identity(size), np.ones(size)
    observe_all(upper, diagonal, slopes, noises)
    dense = covariance.unpack(upper, size)
    exact = np.linalg.inv(np.eye(size) + slopes.T.astype(float) / noises @ slopes)
    np.testing.assert_allclose(dense * diagonal @ dense.T, exact, atol=1e-5 * exact.max())


@pytest.mark.parametrize("kernel", ["matern52", "rbf"])
@pytest.mark.parametrize("seed", range(3))
def test_one_core_equals_a_dense_kalman_filter(kernel, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, 700)
    y, weights = 5 + np.sin(2 * x) + rng.normal(0, 0.2, 700), rng.uniform(0.5, 2, 700)
    x[:2] = -2, 2  # The grid then covers every row.
    model = TNKFRegressor(kernel=kernel, noise_variance=0.04, **PLAIN)
    model.learn_many(x[:, None], y, weights)

    def features(value):
        return vectors.to_dense(model.kernel_row_tt({"0": value}))

    grid = model._model.running
    prior = np.append(1.0, grid.bases[0].additive) * grid.scale
    mean, spread = np.eye(len(prior))[0] * grid.centre, np.diag(prior**2)
    for value, target, weight in zip(x, y, weights, strict=True):
        row = features(value)
        gain = spread @ row / (row @ spread @ row + 0.04 / weight)
        mean, spread = mean + gain * (target - row @ mean), spread - np.outer(gain, row @ spread)

    np.testing.assert_allclose(vectors.to_dense(model.mean_tt()), mean, atol=1e-4)
    np.testing.assert_allclose(matrices.to_dense(model.covariance_tt().cores()), spread, atol=1e-5)
    for value in (-1.5, 0.0, 0.7):
        answer, row = model.predict_dist_one({"0": value}), features(value)
        assert answer.mu == pytest.approx(row @ mean, abs=1e-5)
        assert answer.sigma**2 - 0.04 == pytest.approx(row @ spread @ row, rel=1e-4)


def test_many_cores_equal_a_dense_extended_kalman_filter():
    inputs, _, y = friedman(128)
    model = TNKFRegressor(rank=3, n_basis=4, noise_variance=2.0, **PLAIN)
    run(model, inputs[:, :3], y)
    grid = model._model.running
    places, priors, chain, blocks, rank = grid.layout
    assert len(blocks) == 1

    def train(weights, values):
        cores = np.zeros((len(chain) + 1) * rank**2, complex)
        np.add.at(cores, places[SLOT], weights * priors[DEVIATION] * values[places[VALUE]])
        cores = cores.reshape(-1, rank, rank)
        return cores[0, 0, 0] + np.linalg.multi_dot(np.eye(rank) + cores[chain])[0, 1]

    mean, spread = priors[START].copy(), np.eye(places.shape[1])
    spread[LEVEL, LEVEL] = 0
    steps = 1e-20j * np.eye(len(mean))  # The complex step gives exact derivatives.
    for values, target in zip(
        evaluate(*grid.filter.lookup, inputs[:, :3].copy())[0], y, strict=True
    ):
        slopes = np.array([train(mean + step, values).imag for step in steps]) * 1e20
        gain = spread @ slopes / (slopes @ spread @ slopes + 2.0 / grid.scale**2)
        mean = mean + gain * ((target - grid.centre) / grid.scale - train(mean, values).real)
        spread -= np.outer(gain, slopes @ spread)
    np.testing.assert_allclose(grid.trains[0].vectors[0], mean, atol=1e-3)


@pytest.mark.parametrize("forgetting", ["auto", 0.999])
def test_contracting_the_trains_gives_the_prediction(forgetting):
    inputs, _, y = friedman(700)
    inputs[:600, 4] = np.nan  # A core that joins late.
    model = TNKFRegressor(n_basis=3, noise_variance=1.0, n_neighbors=0, forgetting=forgetting)
    run(model, inputs, y)
    assert len(model.mean_tt()) == 5
    for x in ({"0": 0.3, "1": 0.9, "2": 0.5, "3": 0.1, "4": 0.6}, as_row(inputs[-1])):
        row, answer = model.kernel_row_tt(x), model.predict_dist_one(x)
        assert vectors.ranks(row) == [1] * 6
        assert vectors.inner(model.mean_tt(), row) == pytest.approx(answer.mu, rel=1e-10)
        assert model.covariance_tt().quadratic_form(row) == pytest.approx(
            answer.sigma**2 - 1.0, rel=1e-4
        )


def test_the_covariance_multiplies_out_to_one_tt_matrix():
    inputs, _, y = friedman(100)
    model = TNKFRegressor(rank=3, n_basis=2, noise_variance=1.0, **PLAIN)
    run(model, inputs[:, :2], y)
    x = as_row(inputs[0, :2])
    variance = matrices.quadratic_form(model.covariance_tt().cores(), model.kernel_row_tt(x))
    assert variance == pytest.approx(model.predict_dist_one(x).sigma ** 2 - 1, rel=1e-4)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_contracting_a_class_gives_its_margin(n_classes):
    inputs, truth, _ = friedman(600)
    labels = (truth > 14).astype(int)
    labels[550:][truth[550:] > 19] = n_classes - 1
    model = TNKFClassifier(n_basis=2, noise_variance=0.3)
    run(model, inputs, labels.tolist())
    x = as_row(inputs[5])
    row = model.kernel_row_tt(x)
    for label, margin in model.predict_margin_one(x).items():
        assert vectors.inner(model.mean_tt(label), row) == pytest.approx(margin.mean, rel=1e-9)
        variance = model.covariance_tt(label).quadratic_form(row)
        assert variance == pytest.approx(margin.variance - 0.3, rel=1e-4)


def test_the_shares_of_variance_match_a_known_function():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-1, 1, (2000, 4))
    # The terms' variances are 4/3, 1/3 and 1, and the last input is idle.
    y = 2 * inputs[:, 0] + inputs[:, 1] + 3 * inputs[:, 0] * inputs[:, 2]
    model = TNKFRegressor()
    run(model, inputs, y + rng.normal(0, 0.05, 2000))
    importance = model._importance()
    expected = {"0": 0.5, "1": 0.125, "2": 0, "3": 0}
    assert importance["features"] == pytest.approx(expected, abs=0.05)
    assert importance["interactions"][0] == ["0", "2", pytest.approx(0.375, abs=0.05)]

    lines = model.debug_one(as_row([0.5, -0.8, 0.6, 0.0])).splitlines()
    terms = {line.rpartition("  ")[0].strip(): float(line.split()[-1]) for line in lines}
    assert terms["prediction"] == pytest.approx(predict(model, [[0.5, -0.8, 0.6, 0]]).mean[0], 1e-4)
    assert [terms[name] for name in ("0", "1", "0 × 2", "all else")] == pytest.approx(
        [1.0, -0.8, 0.9, 0], abs=0.2
    )
    effect = model._effects()[1]
    np.testing.assert_allclose(effect.mean, effect.values, atol=0.1)


@compiled
def nearest(positions, held, metric, query, wanted):
    squares = np.empty(positions.shape[0] * positions.shape[2] + 8, np.float32)
    slots, distances = np.empty(wanted, np.int64), np.empty(wanted)
    bound = measure_distances(positions, held, metric, query, squares)
    return distances[: pick_nearest(squares, held, bound, slots, distances)]


@pytest.mark.parametrize("held", [0, 5, 32, 77, 256])
@pytest.mark.parametrize("wanted", [1, 8, 20])
def test_the_neighbour_search_is_exact_even_with_ties(held, wanted):
    rng = np.random.default_rng(held)
    points = rng.integers(-3, 4, (held, 3)).astype(np.float32)
    metric, query = np.float32([1, 0.5, 2]), np.float32([0, 1, 0])
    positions = grouped(padded(points, 256))
    expected = np.sort((((points - query) * metric) ** 2).sum(axis=1))[:wanted]
    assert nearest(positions, held, metric, query, wanted).tolist() == expected.tolist()


def test_larger_blocks_keep_more_correlations_and_predict_better():
    inputs, _, y = friedman(1500)
    queries, truth, _ = friedman(1000, seed=1)
    errors = {}
    for size in (64, 2048):
        model = TNKFRegressor(block_size=size, **PLAIN)
        model.learn_many(inputs, y)
        sizes = model._model.running.layout.blocks[:, 1]
        assert sizes.max() <= size
        assert (len(sizes) == 1) == (size == 2048)
        errors[size] = np.mean((np.asarray(model.predict_many(queries)) - truth) ** 2)
    assert errors[2048] < 0.9 * errors[64]
