"""A rank's two parts in handing the training state over. `backlog` has the coordinator's, and the rules."""

from .messages import Give, Moment, Payload, Reference, Snapshot


class Donor:
    """The snapshots that a rank has been asked for."""

    def __init__(self) -> None:
        #: Whether a new process waits for a `Reference` from this rank.
        self.owes_reference = False
        #: Whether a step waits for the snapshot, so that this rank should give it even within that step.
        self.is_urged = False
        #: Whether this rank has yet to try to give the snapshot during a wait.
        self._is_untried = False
        self._steps: set[int] = set()

    def requested(self, request: Give) -> None:
        self._steps.add(request.step)
        self.is_urged, self._is_untried = request.at_once, True

    def is_due(self, step: int) -> bool:
        return bool(self._steps and self.requests(step))

    def try_while_waiting(self, step: int) -> bool:
        """True once for each request that is due."""
        tries = self._is_untried and self.is_due(step)
        self._is_untried &= not tries
        return tries

    def declined(self) -> None:
        self.is_urged, self._is_untried = False, True

    def gave(self, answered: set[int], owes_reference: bool) -> None:
        self._steps -= answered
        self._is_untried |= bool(self._steps)  # A request for a later step may have come meanwhile.
        self.owes_reference = owes_reference

    def requests(self, step: int) -> set[int]:
        return {each for each in self._steps if each <= step}

    def gave_reference(self) -> None:
        self.owes_reference = False

    def forget(self) -> None:
        self._steps.clear()


class Recipient:
    """The snapshots that a rank has been promised, and those that have come."""

    def __init__(self) -> None:
        #: The step that the promised snapshot precedes.
        self.promised: int | None = None
        #: In a new process, the first `Reference` from its donor.
        self.reference: tuple[Reference, Payload] | None = None
        #: The step and the bytes of the latest snapshot of each kind.
        self.snapshots: dict[Moment, tuple[int, Payload]] = {}

    def receive(self, message: Snapshot | Reference, payload: Payload) -> None:
        if isinstance(message, Snapshot):
            self.snapshots[message.moment] = (message.step, payload)
        elif self.reference is None:
            self.reference = (message, payload)

    def expect(self, step: int) -> None:
        self.promised = step

    def is_owed(self, step: int) -> bool:
        return self.promised is not None and self.promised <= step

    def take(self, moment: Moment) -> tuple[int, Payload]:
        """Take the snapshot that fulfils the promise."""
        self.promised = None
        return self.snapshots.pop(moment)

    def at_loop_end(self, step: int) -> tuple[int, Payload] | None:
        """A rank that the coordinator brings forward may find the others in their next loop already."""
        found = (self.snapshots.get(moment) for moment in (Moment.LOOP_END, Moment.BEFORE_STEP))
        return next((each for each in found if each and each[0] == step), None)

    def discard(self, moment: Moment) -> None:
        self.snapshots.pop(moment, None)

    def cancel_promise(self) -> None:
        self.promised = None
        self.discard(Moment.BEFORE_STEP)

    def reset(self) -> None:
        self.snapshots, self.reference = {}, None
