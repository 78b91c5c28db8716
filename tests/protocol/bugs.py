"""Bugs to plant in the protocol, which show whether the simulation's seeds can fail."""

import contextlib
import inspect
import textwrap
from typing import NamedTuple

from torch_gradcode.protocol.allreduce.leader import Leader
from torch_gradcode.protocol.backlog import Backlog
from torch_gradcode.protocol.coordinator import Coordinator
from torch_gradcode.protocol.inbox import Inbox
from torch_gradcode.protocol.messages import Seating
from torch_gradcode.protocol.participant import Participant
from torch_gradcode.protocol.seat import Succession
from torch_gradcode.protocol.step.on_demand import OnDemandStep

from .seeds import CI_SEEDS, check, job


class Bug(NamedTuple):
    function: object
    right: str
    wrong: str


BUGS = {
    "a cover from an older attempt counts": Bug(
        Coordinator._on_result, "result.attempt != self._attempt", "False"
    ),
    "a partly arrived gradient counts": Bug(Inbox._must_hold, "math.inf", "0"),
    "a stale rank is taken as the furthest": Bug(Succession.furthest, " and not hello.stale", ""),
    "a replaced rank's samples count twice": Bug(
        OnDemandStep._outcome, "each.results.keys() - skipped", "each.results.keys()"
    ),
    "a guess with a part of a gradient counts": Bug(Leader.finished, "self._own[Own.PART] or ", ""),
    "a slot is freed a step early": Bug(
        Backlog.laggards, "self._held[0][0] < oldest", "self._held[0][0] <= oldest"
    ),
    "a step is applied before its commit": Bug(Inbox._must_hold, " or self._commit.holds(decision)", ""),
    "a donor's death leaves its promises standing": Bug(
        Backlog.detach, "(rank, *self.receivers(rank))", "(rank,)"
    ),
    "a step is decided without a quorum's answer": Bug(
        Coordinator._complete, "not self.tenure.confirm(now)", "False"
    ),
    "a new host resumes the old host's term": Bug(Succession.advance, " and seat in voters", ""),
    "a new host votes before a quorum has heard of it": Bug(
        Seating.has_vote, " and rank not in self.unconfirmed", ""
    ),
    "a step that a later coordinator has taken anew counts": Bug(
        Succession.furthest, "hello.step <= last.first_step", "True"
    ),
    "a rank from an earlier reign counts as level": Bug(
        Coordinator._take_over, "(hello.seating.reign, hello.step)", "(furthest.seating.reign, hello.step)"
    ),
    "a new coordinator is not offered the report again": Bug(
        Participant.linked, "None, seat, None, True", "None, seat, None, False"
    ),
    "a hello leaves out the decisions in hand": Bug(Participant._hello, " + len(self.decisions)", ""),
}


@contextlib.contextmanager
def planted(bug):
    source, scope, code = textwrap.dedent(inspect.getsource(bug.function)), {}, bug.function.__code__
    assert source.count(bug.right) == 1, f"{bug.function.__qualname__} has changed"
    exec(source.replace(bug.right, bug.wrong), bug.function.__globals__, scope)
    bug.function.__code__ = scope[bug.function.__name__].__code__
    try:
        yield
    finally:
        bug.function.__code__ = code


def first_to_find(bug, seeds=CI_SEEDS):
    """The seed and its error, or None."""
    with planted(bug):
        for seed in seeds:
            try:
                check(job(seed))
            except Exception as error:
                return seed, error
    return None
