import os
import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest

from torch_gradcode.codes import make_code
from torch_gradcode.codes.design_families import DESIGN_FAMILIES, members


@pytest.mark.parametrize("family", DESIGN_FAMILIES)
def test_members_have_their_announced_size_and_a_closed_form(family):
    small = [member for member in members(family) if member.world_size <= 40]
    assert len(small) > 3
    for member in small:
        code = make_code(family, **member.params)
        assert code.matrix.shape == (member.partitions, member.world_size)
        assert (code.matrix.sum(axis=1) == member.replication).all()
        assert code.decoder != "least squares"


def test_a_world_size_picks_the_cheapest_member():
    assert make_code("pg", 31).name == "pg(q=5, m=2)"
    assert make_code("pg", 31, q=2).name == make_code("pg", 31, replication=15).name == "pg(q=2, m=4)"
    assert make_code("pg", q=3) == make_code("pg", 13)
    assert make_code("difference_set", 13, base_block=[0, 1, 3, 9]).block(1) == (1, 2, 4, 10)


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("pg", {"world_size": 8}, "7 and 13"),
        ("pg", {"world_size": 8, "q": 3}, "fit: 13"),
        ("pg", {"q": 6}, "q=5 or q=7"),
        ("pg", {"q": 1009, "m": 5}, "past the limit"),
        ("pg", {"q": 2, "m": 10**18}, "past the limit"),
        ("pg", {"q": 2.0}, "whole number"),
        ("pg", {}, "world size or q"),
        ("pg", {"world_size": 7, "seed": 1}, "no parameter 'seed'"),
        ("pairs", {"world_size": 8, "replication": 3}, "nearest replication is 2"),
        ("pairs", {"world_size": 1000}, "limit"),
        ("hadamard", {"order": 92}, "88 or 96"),
        ("dual_derived", {"q": 3, "m": 2}, "replicate nothing"),
        ("dual_residual", {"q": 3, "order": 8}, "not both"),
        ("frc", {"world_size": 8, "replication": 3}, "6 and 9"),
        ("expander", {"world_size": 10}, "9 and 16"),
        ("expander", {"world_size": 7, "replication": 3}, "6 and 8"),
        ("stochastic_block", {"world_size": 8, "p": 2}, "probability"),
        ("bernoulli", {"world_size": 8, "seed": -1}, "seed"),
        ("auto", {}, "needs a world size"),
        ("auto", {"world_size": 0}, "at least 1"),
        ("auto", {"world_size": 10**9}, "past the limit"),
        ("auto", {"world_size": 4, "replication": 0}, "replication"),
        ("hadamart", {"world_size": 7}, "Did you mean 'hadamard'"),
    ],
)
def test_refusals_name_the_remedy(name, params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_code(name, **params)


@pytest.mark.parametrize(("ranks", "replication"), [(1, 1), (2, 2), (4, 2), (7, 3), (8, 4), (12, 5), (16, 3)])
def test_cyclic_mds_is_exact_below_its_replication(ranks, replication):
    code = make_code("cyclic_mds", ranks, replication=replication)
    for rank in range(ranks):
        assert set(code.block(rank)) == {(rank + i) % ranks for i in range(replication)}
    for late in combinations(range(ranks), replication - 1):
        assert np.abs(code.matrix @ code.decoding_vector(late) - 1).max() < 1e-9
        assert code.error(late) == 0


@pytest.mark.parametrize("ranks", [3, 8, 63, 64])
def test_cyclic_mds_with_two_holders_hardly_amplifies_rounding(ranks):
    code = make_code("cyclic_mds", ranks)
    for rank in range(ranks):
        assert (np.abs(code.matrix) @ np.abs(code.decoding_vector([rank]))).max() < 10


def test_margulis_graphs_meet_gabber_and_galils_eigenvalue_bound():
    adjacency = 8 * make_code("expander", 100).matrix
    assert (adjacency == adjacency.T).all() and (adjacency.sum(axis=0) == 8).all()
    assert np.sort(np.abs(np.linalg.eigvalsh(adjacency)))[-2] <= 5 * 2**0.5


@pytest.mark.parametrize("degree", [1, 3, 4, 19])
def test_random_expanders_are_simple_regular_graphs(degree):
    adjacency = degree * make_code("expander", 20, replication=degree).matrix
    assert (adjacency == adjacency.T).all() and not adjacency.diagonal().any()
    assert np.allclose(np.sort(adjacency), np.arange(20) >= 20 - degree)


def test_bernoulli_and_its_thinning():
    plain, thinned = (make_code(name, 600).matrix for name in ("bernoulli", "regularized_bernoulli"))
    assert plain.sum() / 600 == pytest.approx(2, abs=0.2)
    heavy = plain.sum(axis=0) > 4
    assert heavy.any() and (thinned[:, heavy].sum(axis=0) == 2).all()
    assert (thinned <= plain).all() and (thinned[:, ~heavy] == plain[:, ~heavy]).all()


def test_stochastic_block_densities():
    matrix = make_code("stochastic_block", 300, replication=30, p=0.7, q=0.1).matrix
    inside = np.kron(np.eye(10), np.ones((30, 30))) > 0
    assert (matrix[inside].mean(), matrix[~inside].mean()) == pytest.approx((0.7, 0.1), abs=0.02)
    assert make_code("stochastic_block", 12, replication=3, p=1) == make_code("frc", 12, replication=3)


@pytest.mark.parametrize("family", ["cyclic_mds", "expander", "bernoulli", "stochastic_block"])
def test_the_seed_decides_a_random_code(family):
    first, again, other = (make_code(family, 24, replication=4, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
def test_other_processes_build_the_same_codes():
    script = (
        "import hashlib; from torch_gradcode.codes import make_code\n"
        "for name, n in [('auto', 20), ('auto', 70), ('cyclic_mds', 12), ('bernoulli', 12), ('pg', 13)]:\n"
        "    code = make_code(name, n, hosts=[f'node{rank % 3}' for rank in range(n)])\n"
        "    print(hashlib.sha256(code.matrix.tobytes()).hexdigest())"
    )
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script], env={**os.environ, "PYTHONHASHSEED": n, "OMP_NUM_THREADS": n}
        )
        for n in "12"
    }
    assert len(outputs) == 1 and len(outputs.pop().split()) == 5
