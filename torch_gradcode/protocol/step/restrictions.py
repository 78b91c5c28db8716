"""Passes that are more than a function of their batch and the model must run as they would under DDP.

| What the passes do | Level | What the job gives up |
|---|---|---|
| Perhaps something: a rank is still watching them | `THIS_STEP` | Leaving a rank behind, in one step |
| They have effects, such as a count in a module | `HOME` | Moving batches, and leaving a rank behind |
| They call collectives | `LOCKSTEP` | Uneven shares, leaving a rank behind, and restarts |
"""

from ..actions import Action, Notice, Send
from ..membership import Membership
from ..messages import Allotment, Level, Restrict
from ..policy import Policy
from ..ranks import Roster, named
from .rounds import OpenStep, Outcome

_NOTICES = {
    Level.HOME: (
        "{cause}, so a pass is more than a function of its batch and the model. From now on every rank runs "
        "its own batches, and all wait for the slowest, as in DDP. To get the speed back, move that out of "
        "the passes."
    ),
    Level.LOCKSTEP: (
        "{cause}, so every rank must run the same passes. Training goes on in lockstep, as in DDP: "
        "even shares, and nobody is left behind. To get the speed back, keep collectives out of the passes: "
        "log through state.record(), count tokens with state.weigh(), and use BatchNorm or GroupNorm."
    ),
}
_TOO_LATE = (
    "{cause} for the first time at step {step}, when {why}, so its result would not be DDP's. Pass "
    "grace=None and name no code, so that every rank runs its own passes from the start."
)


class Restrictions:
    def __init__(self, policy: Policy, roster: Roster, members: Membership, actions: list[Action]) -> None:
        #: Whether every batch stays with its own rank, and the cause that the user was told.
        self.at_home, self.cause = False, ""
        self._policy, self._roster, self._members, self._actions = policy, roster, members, actions
        self._watched_step = -1
        #: Whether any rank has yet run other passes than it would under DDP.
        self._has_moved = False

    @property
    def waits_for_all(self) -> bool:
        """Whether the open step must wait for every rank, for another reason than lockstep."""
        return self.at_home or self._watched_step == self._roster.step

    def resume(self, allotment: Allotment) -> None:
        self.at_home = allotment.home

    def step_decided(self, step: OpenStep, outcome: Outcome) -> None:
        self._has_moved = self._has_moved or bool(outcome.late or step.allotment.loads)

    def add(self, message: Restrict, allotment: Allotment, step: OpenStep | None) -> bool:
        """Take in a restriction. Returns True if the open step must be decided anew."""
        roster, waited = self._roster, self.waits_for_all
        if why := self._why_too_late(message, allotment, step):
            self._members.stop(_TOO_LATE.format(cause=message.cause, step=message.step, why=why), urgent=True)
        if (roster.lockstep and message.level is Level.LOCKSTEP) or self._members.stopped is not None:
            return False
        if message.level is Level.LOCKSTEP:
            roster.enter_lockstep()
            self._notify(message)
            self._actions.append(Send(roster.live, message))
            return True
        if message.level is Level.HOME and not self.at_home:
            self.at_home = True
            if self._policy.grace is not None and not roster.lockstep:
                self.cause = message.cause
                self._notify(message)
        self._watched_step = max(self._watched_step, message.step)
        return self.waits_for_all and not waited

    def _why_too_late(self, message: Restrict, allotment: Allotment, step: OpenStep | None) -> str | None:
        """Why DDP's result is lost, if it is. A collective spoils this step, and an effect earlier ones."""
        if message.level is Level.LOCKSTEP and not message.is_harmless:
            if absent := set(allotment.out) | (step.rounds[0].covered if step else set()):
                return f"{named(absent)} had been left behind"
            return "the shares had become uneven" if allotment.loads else None
        moved = self._has_moved or allotment != Allotment() or (step and step.rounds[1:])
        if message.level is Level.HOME and moved and self._policy.strict and not self.at_home:
            return "passes had moved between ranks already"
        return None

    def _notify(self, message: Restrict) -> None:
        if not message.waits_anyway:
            self._actions.append(Notice(_NOTICES[message.level].format(cause=message.cause)))
