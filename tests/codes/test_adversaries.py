import math
from itertools import combinations

import numpy as np
import pytest

from torch_gradcode import codes
from torch_gradcode.codes import GradientCode, make_code, search


def errors(code, sets):
    columns = np.array([np.delete(code.matrix, late, axis=1) for late in sets])
    return ((columns @ np.linalg.pinv(columns, 1e-11).sum(axis=2, keepdims=True) - 1) ** 2).sum(axis=(1, 2))


def brute_force(code, s):
    return errors(code, combinations(range(code.world_size), s)).max()


def irregular(seed, partitions=12, ranks=10):
    return GradientCode(np.random.default_rng(seed).random((partitions, ranks)) < 0.3)


WITHOUT_CLOSED_FORM = {
    "tall": lambda: irregular(0),
    "wide": lambda: irregular(1, partitions=6),
    "ill-conditioned": lambda: GradientCode(irregular(2).matrix * np.logspace(0, -4, 10)),
    "bernoulli": lambda: make_code("bernoulli", 10, replication=3),
    "cyclic_mds": lambda: make_code("cyclic_mds", 9, replication=3),
    "expander": lambda: make_code("expander", 9),
    "auto": lambda: make_code("auto", 11),
}


@pytest.mark.parametrize("name", WITHOUT_CLOSED_FORM)
def test_exhaustive_worst_case(name):
    code = WITHOUT_CLOSED_FORM[name]()
    for s in range(code.world_size):
        worst = code.worst_case(s)
        assert worst.exact and len(worst.late) == s
        assert worst.error == pytest.approx(brute_force(code, s), abs=1e-7)
        assert codes.choose_late_ranks(code, s) == worst.late


@pytest.mark.parametrize("name", ["tall", "bernoulli", "expander", "auto"])
def test_the_search_finds_the_worst_case_of_small_codes(name, monkeypatch):
    monkeypatch.setattr(search, "comb", lambda n, k: 10**20)
    code = WITHOUT_CLOSED_FORM[name]()
    for s in range(1, code.world_size):
        found = code.worst_case(s)
        assert not found.exact
        assert found.error == pytest.approx(brute_force(code, s), abs=1e-7)


def test_a_searched_worst_case_is_labelled_a_lower_bound():
    code, random = make_code("auto", 66), np.random.default_rng(0)
    quick, thorough = code.worst_case(12, quick=True), code.worst_case(12)
    assert not quick.exact and not thorough.exact and len(set(thorough.late)) == 12
    assert (
        errors(code, [random.permutation(66)[:12] for _ in range(30)]).max() < quick.error <= thorough.error
    )
    assert thorough.error == pytest.approx(errors(code, [thorough.late])[0])
    with pytest.warns(UserWarning, match="lower bound"):
        assert code.worst_case_error(12) == thorough.error


@pytest.mark.parametrize(
    ("family", "ranks"),
    [("pg", 13), ("frc", 12), ("bernoulli", 16), ("expander", 25), ("pairs", 6), ("ag", 12)],
)
def test_the_greedy_adversary_reaches_the_lower_bound(family, ranks):
    code = make_code(family, ranks)
    for s in range(ranks):
        late, bound = codes.choose_late_ranks(code, s, "greedy"), codes.error_lower_bound(code, s)
        assert len(set(late)) == s
        assert errors(code, [late])[0] >= bound - 1e-9
        assert code.num_partitions != ranks or bound == s // code.load


def test_the_expander_bound_holds():
    code = make_code("expander", 9)
    second = np.sort(np.abs(np.linalg.eigvalsh(code.matrix)))[-2]
    for s in range(1, 9):
        assert codes.expander_upper_bound(code, s) == pytest.approx(second**2 * 9 * s / (9 - s))
        assert brute_force(code, s) <= codes.expander_upper_bound(code, s)
    assert codes.expander_upper_bound(make_code("pairs", 5), 1) is None


@pytest.mark.parametrize("seed", range(4))
def test_the_threshold_equals_enumeration(seed):
    code = irregular(seed)
    holders = [set(code.holders(p)) for p in range(12)]
    for eta in range(1, 13):
        fewest = min(len(set().union(*chosen)) for chosen in combinations(holders, eta))
        assert code.adversarial_threshold(eta, time_limit=math.inf) == fewest


def test_reference_thresholds_and_the_spectral_bound():
    small, large = make_code("pg", q=3), make_code("pg", q=5)
    assert [small.adversarial_threshold(eta, time_limit=math.inf) for eta in (1, 2, 3)] == [4, 7, 9]
    assert [large.adversarial_threshold(eta, time_limit=math.inf) for eta in (1, 2, 3, 4)] == [6, 11, 15, 18]
    bounds = [codes.threshold_lower_bound(small, eta) for eta in (1, 2, 3)]
    assert bounds == pytest.approx([1.79, 3.58, 5.37], abs=0.005)
    assert codes.threshold_lower_bound(small, 4) is None
    assert codes.threshold_lower_bound(make_code("frc", 8), 1) is None
    assert codes.threshold_lower_bound(make_code("pairs", 8), 1) is None


def test_the_second_eigenvalue_is_that_of_the_bipartite_graph():
    code = irregular(0)
    graph = np.block([[np.zeros((12, 12)), code.matrix], [code.matrix.T, np.zeros((10, 10))]])
    assert codes.second_eigenvalue(code) == pytest.approx(np.linalg.eigvalsh(graph)[-2])


def test_an_unsettled_threshold_warns():
    with pytest.warns(UserWarning, match="upper bound.*time_limit"):
        assert 55 <= make_code("pg", q=9).adversarial_threshold(20, time_limit=0.01) <= 91


@pytest.mark.parametrize(
    "call",
    [
        lambda code: code.worst_case(8),
        lambda code: code.adversarial_threshold(0),
        lambda code: code.adversarial_threshold(1, time_limit=0),
        lambda code: codes.choose_late_ranks(code, -1, "greedy"),
        lambda code: codes.choose_late_ranks(code, 1, "kind"),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(ValueError, match="must be"):
        call(make_code("pg", 7))
