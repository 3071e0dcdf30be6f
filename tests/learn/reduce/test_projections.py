"""Each reducer, fitted from merged statistics, against a plain refit of each training set."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from tests import simulated
from tfpipe.core.cubes import ArrayCubes
from tfpipe.learn.reduce import REDUCERS, Request, axes
from tfpipe.learn.reduce.directions import count, leading, leading_of_rows
from tfpipe.learn.reduce.matrix import time_basis
from tfpipe.learn.reduce.projections import MatrixProjection, Points, VectorProjection, together

TRAININGS = [(1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 1)]
CHUNKINGS = st.tuples(st.integers(1, 70), st.integers(1, 14), st.integers(1, 3))


def reduction_of(reducer="pca", **options):
    return REDUCERS[reducer].options(**options)


def name_of(reduction):
    return next(name for name, entry in REDUCERS.items() if entry.options is type(reduction))


def features(cubes, folding, requests, portable=False):
    """For each request, the features of all segments by reduction."""
    engine, found = REDUCERS[name_of(requests[0].reductions[0])].engine, []
    for fits in engine.fit(cubes, folding, requests, portable):
        tables = cubes.consume([(fit.features, fit.width, np.array) for fit in fits], together)
        assert [table.shape[1] for table in tables] == [fit.width for fit in fits]
        found.append(
            {r: t[:, kept] for fit, t in zip(fits, tables, strict=True) for r, kept in fit.columns.items()}
        )
    return found


def assert_same_up_to_sign(found, expected, tolerance=2e-3):
    assert found.shape == expected.shape
    signs = np.sign((found * expected).sum(axis=0))
    np.testing.assert_allclose(found * signs, expected, atol=tolerance * np.abs(expected).max())


def similar_masks(seed, shape):
    """Requests as a sweep makes them: two shares of rankings that differ a little between training sets."""
    random = np.random.default_rng(seed)
    common = random.random(shape)
    for training in TRAININGS:
        merit = common + 0.2 * random.random(shape)
        for keep in (0.6, 0.8, 1.0):
            yield training, merit >= np.quantile(merit, 1 - keep), keep


@pytest.mark.parametrize("route", ["gram", "scatter", "streamed"])
@settings(max_examples=6)
@given(seed=st.integers(0, 99), chunking=CHUNKINGS, portable=st.booleans())
def test_vector_reducers_equal_scikit_learn(route, seed, chunking, portable):
    values, folding = simulated.cubes(seed, (120, 1, 6, 5) if route == "scatter" else (60, 2, 7, 9))
    asked = [("pca", 4), ("pca", 2), ("pca", 0.6), ("pls", 5), ("pls", 2), ("lda", 4)]
    reductions = [reduction_of(reducer=name, components=size) for name, size in asked]
    requests = [Request(t, mask, reductions, keep) for t, mask, keep in similar_masks(seed, values.shape[1:])]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(axes, "MOST_SEGMENTS", 10 if route == "streamed" else 2500)
        assert axes.route(values.shape) == route
        found = features(simulated.Scattered(values, *chunking), folding, requests, portable)
    for request, tables in zip(requests, found, strict=True):
        kept, rows = values[:, request.mask].astype(float), folding.rows(request.training)
        labels = folding.labels[rows]
        for reduction, table in tables.items():
            if name_of(reduction) == "pls":
                model = PLSRegression(reduction.components, scale=False, tol=1e-14, max_iter=10**5)
                expected = model.fit(kept[rows], np.eye(3)[labels]).transform(kept)
            else:
                expected = PCA(reduction.components, svd_solver="full").fit(kept[rows]).transform(kept)
            if name_of(reduction) == "lda":
                expected = LinearDiscriminantAnalysis().fit(expected[rows], labels).transform(expected)
                expected *= table[rows].std() / expected[rows].std()
            assert_same_up_to_sign(table, expected)


def test_streamed_pca_finds_the_leading_components_from_a_narrow_subspace(monkeypatch):
    values, folding = simulated.cubes(shape=(400, 1, 20, 30))
    monkeypatch.setattr(axes, "MOST_SEGMENTS", 10)
    request = Request((0, 1, 2), np.ones((1, 1, 1), bool), [reduction_of(components=5)])
    (tables,) = features(ArrayCubes(values), folding, [request])
    flat = values.reshape(400, -1).astype(float)
    expected = PCA(5, svd_solver="full").fit(flat[folding.rows((0, 1, 2))]).transform(flat)
    assert_same_up_to_sign(tables[request.reductions[0]], expected, 0.01)


def plain_basis(vectors, labels, reduction, size):
    """From centred `vectors` (n, m, d), stacked into rows."""
    stacked = vectors.reshape(-1, vectors.shape[-1])
    if "pca" in name_of(reduction):
        return PCA(size, svd_solver="full").fit(stacked).components_.T
    indicators = np.eye(3)[labels]
    if reduction.pls_target == "means":
        model = PLSRegression(size, scale=False, tol=1e-14, max_iter=10**5)
        return model.fit(stacked, np.repeat(indicators, vectors.shape[1], axis=0)).x_weights_
    return np.linalg.svd(stacked.T @ np.kron(indicators, np.eye(vectors.shape[1])))[0][:, :size]


def plain_matrix_features(values, rows, labels, mask, reduction):
    mask = np.broadcast_to(mask, values.shape[1:])
    centred = (values - values[rows].mean(axis=0, dtype=float))[..., mask.any(axis=(0, 1))]
    bands = mask.any(axis=2)
    if name_of(reduction).startswith("f"):
        centred = scipy.fft.dct(centred, norm="ortho")
        power = (centred[rows][:, bands] ** 2).sum(axis=(0, 1))
        weak = [i for i in range(power.argmax(), len(power)) if power[i] < reduction.truncation * power.max()]
        centred = centred[..., : reduction.time_components or min(weak, default=len(power))]
        times = np.eye(centred.shape[-1])
    else:
        times = plain_basis(centred[rows][:, bands], labels, reduction, reduction.time_components)
    reduced = []
    for channel in np.flatnonzero(bands.any(axis=1)):
        kept = centred[:, channel, bands[channel]]
        size = min(reduction.components, kept.shape[1])
        reduced.append(plain_basis(kept[rows].transpose(0, 2, 1), labels, reduction, size).T @ kept @ times)
    return np.concatenate(reduced, axis=1).reshape(len(values), -1)


@pytest.mark.parametrize("select", ["bands", "instants"])
@settings(max_examples=6)
@given(seed=st.integers(0, 99), chunking=CHUNKINGS)
def test_matrix_reducers_equal_a_plain_refit(select, seed, chunking):
    values, folding = simulated.cubes(seed)
    reductions = [
        reduction_of(reducer="pca2d", components=3, time_components=4),
        reduction_of(reducer="pca2d", components=2, time_components=2),
        reduction_of(reducer="pls2d", components=2, time_components=3),
        reduction_of(reducer="pls2d", components=2, time_components=3, pls_target="means"),
        reduction_of(reducer="fpca", components=2, truncation=0.4),
        reduction_of(reducer="fpls", components=2, time_components=3),
    ]
    shape = (2, 7, 1) if select == "bands" else (1, 1, 9)
    requests = [Request(t, mask, reductions, keep) for t, mask, keep in similar_masks(seed, shape)]
    for request, tables in zip(
        requests, features(simulated.Scattered(values, *chunking), folding, requests), strict=True
    ):
        rows = folding.rows(request.training)
        assert set(tables) == set(reductions)
        for reduction, table in tables.items():
            assert_same_up_to_sign(
                table, plain_matrix_features(values, rows, folding.labels[rows], request.mask, reduction)
            )


@pytest.mark.parametrize("reducer", ["pca", "pls", "pca2d", "pls2d", "fpca"])
@pytest.mark.parametrize("unit", [1e-24, 1e18])
def test_features_follow_the_unit(reducer, unit):
    values, folding = simulated.cubes()
    reduction = reduction_of(reducer=reducer, components=2)
    request = Request((0, 1, 2), np.ones((1, 1, 1), bool), [reduction])
    plain, scaled = (
        features(ArrayCubes(values * k), folding, [request], True)[0][reduction] for k in (1, unit)
    )
    assert_same_up_to_sign(scaled.astype(float) / unit, plain)


@pytest.mark.parametrize("reducer", [name for name in REDUCERS if name not in ("none", "tangent", "csp")])
def test_identical_cubes_and_too_many_components_give_finite_features(reducer):
    values, folding = simulated.cubes(shape=(12, 1, 3, 5))
    request = Request((0, 1, 2), np.ones((1, 1, 1), bool), [reduction_of(reducer=reducer, components=99)])
    for cubes in (values, np.ones_like(values)):
        (table,) = features(ArrayCubes(cubes), folding, [request])[0].values()
        assert np.isfinite(table).all()
        assert 1 <= table.shape[1] <= 15


def test_the_polynomial_basis_is_orthonormal_and_spans_the_powers():
    basis = time_basis("polynomial", 200)
    np.testing.assert_allclose(basis.T @ basis, np.eye(200), atol=1e-10)
    assert_same_up_to_sign(basis[:, :6], np.linalg.qr(np.vander(np.linspace(-1, 1, 200), 6, True))[0], 1e-9)


@pytest.mark.parametrize(("reducer", "width"), [("pls", 2), ("pls2d", 4), ("pca", 1)])
def test_a_share_leaves_pls_enough_components_to_tell_the_classes_apart(reducer, width):
    values, folding = simulated.cubes(shape=(60, 1, 7, 9))
    values[folding.labels == 0] += 100
    request = Request((0, 1, 2), np.ones((1, 1, 1), bool), [reduction_of(reducer=reducer, components=0.3)])
    (table,) = features(ArrayCubes(values), folding, [request])[0].values()
    assert table.shape[1] == width


@settings(max_examples=25)
@given(seed=st.integers(0, 999))
def test_projections_applied_together_equal_their_defining_sums(seed):
    random = np.random.default_rng(seed)
    cubes = random.normal(5, 1, (9, 3, 6, 8)).astype(np.float32)
    flat, projections, expected = cubes.reshape(9, -1).astype(float), [], []
    for _ in range(12):
        q, p = random.integers(1, 7, 2)
        bands = random.normal(size=(3, 6, q)).astype(np.float32)
        bands[:, random.permutation(6)[: random.integers(3)]] = 0
        bands[random.integers(3), :, random.integers(q) :] = 0  # fewer components, or none, in one channel
        times = time_basis("cosine", 8)[:, :p] if random.random() < 0.5 else random.normal(size=(8, p))
        whole = np.einsum("cfq,ncft,tp->ncqp", bands, cubes, times)[:, bands.any(axis=1)].reshape(9, -1)
        offset = random.normal(size=whole.shape[1]).astype(np.float32)
        points = np.sort(random.permutation(144)[: random.choice([70, 144])])
        mean, weights = random.normal(5, 1, len(points)), random.normal(size=(len(points), q))
        projections += [
            MatrixProjection(bands, times.astype(np.float32), offset),
            VectorProjection(points, mean.astype(np.float32), weights.astype(np.float32)),
            Points(points),
        ]
        expected += [whole - offset, (flat[:, points] - mean) @ weights, flat[:, points]]
    for projection, found, wanted in zip(projections, together(projections)(cubes), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3)
        np.testing.assert_allclose(projection(cubes), wanted, atol=1e-3)


@pytest.mark.parametrize("asked", [[2], [0.5, 8], [0.95], [40]])
@pytest.mark.parametrize(
    "spectrum",
    [0.5 ** np.arange(150), 1 / np.arange(1, 151), np.r_[9.0, 4, 1, np.zeros(147)], np.linspace(2, 1, 150)],
    ids=["steep", "slow", "rank three", "flat"],
)
def test_leading_eigenpairs_are_those_that_the_matrix_was_made_from(spectrum, asked):
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(150, 150)))[0]
    values, vectors = leading(1e-20 * (basis * spectrum) @ basis.T, asked)
    size = max(count(value, spectrum[spectrum > 1e-9 * spectrum[0]], spectrum.sum()) for value in asked)
    np.testing.assert_allclose(values[:size], 1e-20 * spectrum[:size], rtol=1e-6)
    assert_same_up_to_sign(vectors[:, :size], basis[:, :size], 1e-6)


@pytest.mark.parametrize("rows", [30, 150, 600])
@pytest.mark.parametrize("asked", [0.5, 0.95, 40])
def test_leading_directions_of_a_slow_spectrum_are_those_of_the_svd(rows, asked):
    values = np.random.default_rng(rows).standard_normal((rows, 200)) * 0.99 ** np.arange(200)
    _, roots, expected = np.linalg.svd(values, full_matrices=False)
    size = count(asked, roots**2, np.sum(roots**2))
    found, directions = leading_of_rows(values, [asked])
    np.testing.assert_allclose(found[:size], roots[:size] ** 2)
    np.testing.assert_allclose(abs(expected[:size] @ directions[:, :size]), np.eye(size), atol=1e-7)
