"""Who gives the state, and whom a new rank 0 waits for."""

from torch_gradcode.protocol.membership import Membership
from torch_gradcode.protocol.policy import Policy
from torch_gradcode.protocol.restart_messages import Hello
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


def test_a_new_rank_0_waits_a_moment_for_a_rank_that_is_said_to_be_down():
    succession = Succession(3, now=0.0, timeout=60.0)
    succession.hear(0, Hello())
    assert succession.deadline == 60
    succession.hear(1, Hello(7, False, (2,)))
    assert succession.deadline == DOUBT_SECONDS
    succession.hear(2, Hello(8, False, ()))
    assert succession.is_complete(0.0) and succession.furthest().step == 8
