"""Who gives the state, and whom a new rank 0 waits for."""

from torch_gradcode.codes import make_code
from torch_gradcode.protocol.actions import Serve
from torch_gradcode.protocol.coordinator import Coordinator
from torch_gradcode.protocol.membership import Membership
from torch_gradcode.protocol.messages import Cover, Hello, Result, Start
from torch_gradcode.protocol.policy import Policy
from torch_gradcode.protocol.returns import Returns
from torch_gradcode.protocol.shares.placement import Allotment, Placement
from torch_gradcode.protocol.succession import DOUBT_SECONDS, Succession


def with_rank_2_detached():
    members = Membership(Policy(3), 1, [])
    members.roster.tracked.update(range(3))
    members.detach(2, 0.0)
    members.roster.applied[2] = 4
    members.backlog.applied(2, 0.0)
    return members


def test_a_rank_that_is_on_time_gives_the_snapshot():
    assert with_rank_2_detached().plan_snapshots(5, {1}, 0.0) == (1, (2,))


def test_the_last_step_has_a_donor_even_if_the_only_rank_on_time_has_just_rejoined():
    members = with_rank_2_detached()
    members.backlog.promise(1, 5, donor=0)
    members.backlog.served(1)
    assert members.plan_snapshots(5, {1}, 0.0) == (0, ())
    members.detach(0, 0.0)
    assert members.plan_snapshots(5, {1}, 0.0) == (1, ())


def test_a_rank_that_sits_out_the_step_after_its_snapshot_can_cover():
    policy = Policy(3, redundancy="on_demand", strict=True)
    coordinator = Coordinator(Placement(make_code("pairs", 3), True, True), policy, 4)
    coordinator.receive(0, Start(0), 0.0)
    coordinator._dealer.resume(Allotment(out=(1,)), Allotment())
    coordinator.members.backlog.promise(1, 0, donor=0)
    coordinator.members.backlog.served(1)
    coordinator.disconnected(2, "died", 0.0)
    for rank, kind, samples in ((0, "gradient", 6), (1, "idle", 0)):
        coordinator.receive(rank, Result(0, 0, kind, (0, 0, 0), (12,), samples, 0.1, can_cover=True), 0.1)
    covers = [each for each in coordinator.advance(0.1) if isinstance(getattr(each, "message", None), Cover)]
    assert any(1 in each.ranks for each in covers)


def test_a_new_process_is_sent_its_own_donors_snapshot_though_another_gives_one_too():
    """The one that a rank gives as its loop ends is of no use to it."""
    members = Returns(Policy(3), 1, actions := [], lambda: 5)
    members.admit(1, 0.0)
    members.promise([1], donor=2)
    for donor in (2, 0):
        members.snapshot_arrived(donor, 5, final=True)
    assert [each for each in actions if isinstance(each, Serve)] == [Serve({1}, 5, final=True, donor=2)]


def test_a_new_rank_0_waits_a_moment_for_a_rank_that_is_said_to_be_down():
    succession = Succession(3, now=0.0, timeout=60.0)
    succession.hear(0, Hello())
    assert succession.deadline == 60
    succession.hear(1, Hello(7, False, (2,)))
    assert succession.deadline == DOUBT_SECONDS
    succession.hear(2, Hello(8, False, ()))
    assert succession.is_complete(0.0) and succession.furthest().step == 8


def _with_a_lagging_donor(**rules):
    """Rank 0 owes rank 3 the state after step 4, which it has not applied, and the backlog is full."""
    members = Membership(Policy(4, **rules), 1, [])
    members.roster.tracked.update(range(4))
    members.roster.applied[:] = [3, 4, 4, 3]
    members.backlog.hold(4, members.backlog.take())
    members.backlog.promise(3, 5, donor=0)
    return members


def test_no_step_counts_on_a_rank_whose_donor_was_detached():
    members = _with_a_lagging_donor()
    assert not members.make_room({1, 2}, lambda ranks: True, now=0.0)
    assert members.roster.detached == {0, 3}


def test_a_strict_job_waits_for_a_donor_if_it_cannot_spare_the_receiver():
    members = _with_a_lagging_donor(strict=True)
    assert members.make_room({1, 2}, lambda ranks: 3 not in ranks, now=0.0) == {0}
    assert not members.roster.detached
