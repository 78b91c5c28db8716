import copy
import pickle
from itertools import chain, combinations

import numpy as np
import pytest

from torch_gradcode.codes import GradientCode, banded, least_squares, make_code
from torch_gradcode.designs.design import overlaps


def check_against_least_squares(code, late):
    """Return numpy's error after checking the decoder against it."""
    matrix, ones = np.delete(code.matrix, late, axis=1), np.ones(code.num_partitions)
    reached = matrix @ np.linalg.lstsq(matrix, ones, rcond=1e-11)[0] if matrix.size else 0 * ones
    weights, error = code.decoding_vector(late), ((reached - 1) ** 2).sum()
    assert not weights[list(late)].any()
    assert np.abs(code.matrix @ weights - reached).max() < 1e-8
    assert abs(code.error(late) - error) < 1e-8
    return error


def shuffled(code):
    random = np.random.default_rng(1)
    return GradientCode(random.permutation(random.permutation(code.matrix), axis=1))


@pytest.mark.parametrize(
    ("family", "world_size", "decoder"),
    [
        *[("pg", n, "even overlap") for n in (7, 13)],
        *[("dual_ag", n, "even overlap") for n in (4, 8, 9)],
        *[("ag", n, "parallel classes") for n in (6, 12, 14)],
        *[("pairs", n, "even overlap") for n in (2, 3, 8)],
        *[("uncoded", n, "even overlap") for n in (1, 5)],
        ("hadamard", 11, "even overlap"),
        ("dual_residual", 6, "even overlap"),
        ("dual_derived", 5, "even overlap"),
        ("complement", 7, "even overlap"),
        ("triples", 8, "even overlap"),
        ("auto", 10, "parallel classes"),
        ("frc", 8, "repeated blocks"),
    ],
)
def test_closed_forms_over_all_late_sets(family, world_size, decoder):
    code = shuffled(make_code(family, world_size))
    assert code.decoder == decoder
    for s in range(world_size + 1):
        worst = max(check_against_least_squares(code, late) for late in combinations(range(world_size), s))
        assert code.worst_case_error(s) == pytest.approx(worst, abs=1e-8)
        assert len(set(code.worst_case(s).late)) == s


@pytest.mark.parametrize(
    ("family", "world_size"),
    [
        *[("pg", n) for n in (21, 40, 91)],
        *[("ag", n) for n in (20, 39, 90)],
        *[("auto", n) for n in (17, 40, 65, 96)],
        *[("expander", n) for n in (16, 64, 196)],
        *[(family, 48) for family in ("bernoulli", "regularized_bernoulli", "stochastic_block", "frc")],
        *[("cyclic_mds", n) for n in (8, 40)],
        ("dual_ag", 64),
        ("hadamard", 87),
        ("difference_set", 37),
        ("dual_derived", 21),
        ("dual_residual", 26),
    ],
)
def test_larger_codes_on_sampled_late_sets(family, world_size):
    code, random = make_code(family, world_size), np.random.default_rng(0)
    for s in chain(range(4), random.integers(4, world_size, 12), [world_size - 1, world_size]):
        check_against_least_squares(code, random.choice(world_size, s, replace=False))


@pytest.mark.parametrize(
    ("family", "replication"),
    [("auto", 2), ("auto", 3), ("bernoulli", 2), ("expander", 3), ("cyclic_mds", 3)],
)
def test_iteration_finds_the_shortest_solution(family, replication, monkeypatch):
    monkeypatch.setattr(least_squares, "_FACTORED_UP_TO", 64)
    code, random = make_code(family, 130, replication=replication), np.random.default_rng(0)
    for s in (0, 1, 2, 9, 60, 129, 130):
        late = random.choice(130, s, replace=False)
        check_against_least_squares(code, late)
        shortest = np.linalg.pinv(np.delete(code.matrix, late, axis=1), 1e-11).sum(axis=1)
        assert np.delete(code.decoding_vector(late), late) == pytest.approx(shortest, rel=1e-6, abs=1e-6)


def test_iteration_that_keeps_being_slow_gives_way_to_factoring(monkeypatch):
    monkeypatch.setattr(least_squares, "_FACTORED_UP_TO", 64)
    monkeypatch.setattr(least_squares, "_MOST_ITERATIONS", 2)
    monkeypatch.setattr(banded, "_WIDEST", 0)
    factored, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda gram: factored.append(gram) or eigh(gram))
    code = make_code("auto", 130, replication=3)
    check_against_least_squares(code, [4, 70])
    assert not factored
    for rank in range(60):
        check_against_least_squares(code, [rank, 70])
    assert len(factored) == 1


@pytest.mark.parametrize("replication", [2, 3, 6])
def test_a_ring_that_iteration_does_not_settle_is_solved_by_sparse_factors(replication, monkeypatch):
    monkeypatch.setattr(least_squares, "_FACTORED_UP_TO", 64)
    monkeypatch.setattr(least_squares, "_MOST_ITERATIONS", 2)
    monkeypatch.delattr(np.linalg, "eigh")
    code, random = make_code("cyclic_mds", 130, replication=replication), np.random.default_rng(0)
    for s in (0, 1, 2, 9, 60):
        late = random.choice(130, s, replace=False)
        check_against_least_squares(code, late)
        shortest = np.linalg.pinv(np.delete(code.matrix, late, axis=1), 1e-11).sum(axis=1)
        assert np.delete(code.decoding_vector(late), late) == pytest.approx(shortest, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("replication", [2, 3])
def test_4096_ranks_decode_without_factoring(replication, monkeypatch):
    monkeypatch.delattr(np.linalg, "eigh")
    monkeypatch.delattr(np.linalg, "lstsq")
    code = make_code("auto", 4096, replication=replication, hosts=[rank // 8 for rank in range(4096)])
    assert code.error(()) == 0
    late = [*code.holders(0), 2000]
    weights = code.decoding_vector(late)
    residual = code.matrix @ weights - 1
    # Least squares is where no on-time rank's weight can lower the error.
    assert not weights[late].any() and np.abs(np.delete(residual @ code.matrix, late)).max() < 1e-9
    assert code.error(late) == pytest.approx(residual @ residual) and code.error(late) >= 1


def test_a_large_matrix_is_kept_and_counted_like_a_small_one():
    random = np.random.default_rng(0)
    held = random.random((1100, 1030)) < 0.004
    for matrix in (held, held.T, held * random.normal(size=held.shape)):
        code, ones = GradientCode(matrix), (matrix != 0).astype(np.float32)
        assert code.matrix.tobytes() == (matrix + 0.0).tobytes()
        assert np.array_equal(overlaps(matrix != 0), ones @ ones.T)
        assert all(code.block(at) == tuple(np.flatnonzero(ones[:, at])) for at in range(code.world_size))
        assert all(code.holders(at) == tuple(np.flatnonzero(ones[at])) for at in range(len(ones)))
        with pytest.raises(ValueError, match="WRITEABLE"):
            code.matrix.flags.writeable = True


def test_random_small_matrices_are_never_given_a_wrong_closed_form():
    random, decoders = np.random.default_rng(0), set()
    for _ in range(300):
        column = np.arange(random.integers(2, 7)) < random.integers(1, 4)
        code = GradientCode(np.transpose([random.permutation(column) for _ in range(4)]))
        decoders.add(code.decoder)
        for late in chain.from_iterable(combinations(range(4), s) for s in range(4)):
            check_against_least_squares(code, late)
    assert {"even overlap", "least squares"} <= decoders


@pytest.mark.parametrize("decades", [1, 4, 7])
def test_badly_scaled_matrices(decades):
    random = np.random.default_rng(decades)
    code = GradientCode(random.normal(size=(60, 40)) * np.logspace(0, -decades, 40))
    for s in (0, 1, 5, 30):
        check_against_least_squares(code, random.choice(40, s, replace=False))


def test_reference_values():
    fano, affine, pairs = make_code("pg", 7), make_code("ag", q=3), make_code("pairs", 8)
    assert [fano.error(range(s)) for s in range(7)] == pytest.approx([0, 1 / 4, 4 / 7, 1, 8 / 5, 5 / 2, 4])
    assert [fano.decoding_vector(range(s))[-1] for s in range(3)] == pytest.approx([1 / 3, 3 / 8, 3 / 7])
    worst = [affine.worst_case_error(s) for s in range(12)]
    assert worst == pytest.approx([0, 0, 0, 0, 1, 1.2, 1.5, 2, 3, 3.6, 4.5, 6])
    assert [pairs.worst_case_error(s) / 28 for s in (1, 2)] == pytest.approx([0.0577, 0.125], abs=5e-5)


@pytest.mark.parametrize(("family", "world_size"), [("pg", 7), ("ag", 6), ("frc", 6), ("expander", 9)])
def test_unbiased_weights_average_one(family, world_size):
    code = make_code(family, world_size)
    for late in combinations(range(world_size), 4):
        assert (code.matrix @ code.decoding_vector(late, unbiased=True)).mean() == pytest.approx(1)
    assert not code.decoding_vector(range(world_size), unbiased=True).any()


def test_a_code_is_an_immutable_value():
    source = np.array([[1, 0.5, 0], [0, 1, 1], [1, 0, 0]])
    code = GradientCode(source, name="mine")
    source[0, 0] = 7
    code.decoding_vector([1])[:] = 9
    check_against_least_squares(code, [1])
    assert (code.block(0), code.holders(1), code.load, code.replication) == ((0, 2), (1, 2), 2, 1)
    for twin in (pickle.loads(pickle.dumps(code)), copy.deepcopy(code)):
        assert (twin, hash(twin), twin.name, twin.matrix[0, 0]) == (code, hash(code), "mine", 1)
        with pytest.raises(ValueError, match="WRITEABLE"):
            twin.matrix.flags.writeable = True
    with pytest.raises(AttributeError):
        code.name = "other"


@pytest.mark.parametrize("matrix", [[1, 0], [[]], [[1], [1, 0]], [["a"]], [[1j]], [[np.nan]], [[0, 0]]])
def test_bad_matrices(matrix):
    with pytest.raises(ValueError, match="The matrix"):
        GradientCode(matrix)


@pytest.mark.parametrize("late", [[7], [-1], [1.0], [True, False], 3, "1", [[0, 1]]])
def test_bad_late_ranks(late):
    with pytest.raises((TypeError, ValueError), match="rank"):
        make_code("pg", 7).error(late)
