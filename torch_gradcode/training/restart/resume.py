"""The training state that a restarted process starts from, and the checks that it lacks nothing.

Most of it comes from another rank. But a script may keep some state on one rank alone, such as the best score
so far. So before each step a rank leaves a *note* with its supervisor: its small tracked objects and its
generators. A note also proves how far the rank came. A new rank 0 that finds none for the job's step would
skip code, and stops instead.

The top of the job's epoch runs a second time too. As it may save a file, rank 0's supervisor holds the state
that it first ran on.

A new first host has neither. For its sake rank 0 sends each note to the standbys, without the generators, and
these keep the state at the top of the epoch too. "Rank 0" here is the main rank, should that have moved.

In a sharded replica each member does all this for its own shards, and uses only what all members have.
"""

import contextlib
import logging
import pickle
from typing import Any, NamedTuple

import torch

from ...exchange.connection import Connection
from ...exchange.members import Gather
from ...net.life import Event, Life, has_agent
from ...protocol.messages import GradCodeError
from ...protocol.script import CannotResume, Handover, Script, Visit
from ..model import snapshot
from ..model.replica import Replica
from .mirror import Mirror

logger = logging.getLogger("torch_gradcode")

KEPT_NOTES = 3  # The job may be a step behind rank 0's last note, or in the loop before.
SETTLED_STEPS = 2  # After so many, a script has made what it makes on first use.

_CUT_SHORT = (
    "rank 0 died in the code after a step's update, when the others had been let go on, so a file from there "
    "might be missing. That happens after a collective in the loop over batches, between two gradients of "
    "one batch, and after a `break`. Resume from the last checkpoint"
)
_NO_TOP = (
    "no living host has kept the state at the top of the epoch, and the code there might save another. "
    "Resume from the last checkpoint"
)
_NO_VARIABLES = (
    "Rank %d resumes in epoch %d, and the script tracks no variables of its own, so they all start anew. If "
    "a best score is among them, its checkpoint will be overwritten at the next save. Keep such values in a "
    "dict, and pass that to state.track."
)
_FRAMEWORK = "Trainer and Lightning save only on rank 0. Launch them without --without-rank-0."
_LACKS = (
    "the job has {names}, which the script made in mid-run and did not track. Make that before the first "
    "epoch, and pass it to state.track"
)
_ONLY_RANK_0 = (
    "no other rank has rank 0's {names}. Make that, and update it, on every rank alike, and pass it to "
    "state.track"
)


class _Note(NamedTuple):
    """Its bytes are pickles, which only this rank's processes on this host ever read."""

    #: The generators before the loop's loader was opened. None in a note from an earlier host.
    opened: bytes | None
    #: The generators before the step. None there too, and in the note from before the loader was opened.
    generators: bytes | None
    #: The small tracked objects.
    values: bytes
    #: As `Resume._facts` gives them.
    facts: dict[str, Any]


class Resume:
    def __init__(
        self,
        life: Life,
        script: Script,
        replica: Replica,
        connection: Connection,
        mirror: Mirror,
        gather: Gather,
    ) -> None:
        self._life, self._script, self._replica, self._connection = life, script, replica, connection
        self._participant, self._tracked = connection.participant, replica.tracked
        self._mirror, self._gather = mirror, gather
        #: The state as of the last step, from a loop's end to the next step.
        self._kept: dict[str, snapshot.Frozen] | None = None
        #: The latest notes, by the loop's epoch, its loader's digest, and the step.
        self._notes: dict[tuple[int, int, int], _Note] = {}
        if earlier := life.memory.notes.read():
            self._notes = pickle.loads(earlier)
        #: The parts of the latest note, and the step that has had its note.
        self._opened = self._values = b""
        self._noted_facts: dict[str, Any] = {}
        self._noted_step = -1
        #: The step by which the script has made what it makes on first use. The heap is searched again then.
        self._settles_at = -1
        #: A step, with a sum over each tracked object that is too large for a note.
        self._sums: tuple[int, dict[str, float]] = (-1, {})
        #: The supervisor's two slots for the state at an epoch's top, the latest first, and that top's step.
        #: The job may still be in the previous epoch when rank 0 has begun the next.
        self._tops, self._top_step = [life.memory.epoch_top, life.memory.earlier_epoch_top], -1
        #: In a new process: the states that its generators get once its loader is open.
        self._generators: dict[str, Any] | None = None
        #: In a new process: whether it has loaded the state for the epoch's top, and that for the job's loop.
        self._has_top_state = self._has_job_state = False
        #: Whether its predecessor ran the epoch's top as the main rank, and on the state that it has loaded.
        self._ran_top_as_main = False

    @property
    def is_possible(self) -> bool:
        return self._life.obstacle is None

    @property
    def repeats_anothers_work(self) -> bool:
        """Whether this new process runs code that another main rank may have run, on an earlier state."""
        return self._life.without_rank_0 and self._script.seeks and not self._ran_top_as_main

    @property
    def _is_main(self) -> bool:
        return self._participant.rank == self._participant.main

    # On every rank.

    def hand_to_framework(self) -> None:
        if self._life.without_rank_0:
            raise ValueError(_FRAMEWORK)

    def open_step(self) -> None:
        self._mirror.flush()  # Before the others apply a step, they must know of the files and steps so far.
        if self._life.members:
            # A snapshot reshards the model, and a member that did so alone would later gather it alone.
            self._replica.reshard()
            if any(self._gather(self._participant.owes_snapshot)):
                self._connection.call(self._participant.give_with_members)

    def begin_epoch(self) -> None:
        """At the top of an epoch, a new process loads the state, and the main rank keeps a copy of it."""
        script = self._script
        if script.in_framework or (script.handover is not None and script.handover.in_framework):
            return
        if script.seeks:
            self._load_top()
            if script.top is not None:
                self._life.publish(Event.SET_UP_ENDED)
        elif self._keeps_top and self._top_step != self._participant.step:
            self._search(is_set_up=script.trained is None)
            self._top_step = self._participant.step
            self._tops.reverse()
            self._tops[0].write(b"")  # Should no state be captured, an old one must not be taken for this.
            own = {
                "first": self._top_step,
                "generators": {self._participant.rank: self._replica.generators.read()},
            }
            if (state := self._capture()) is not None:
                self._tops[0].write(snapshot.pack({**state, **own}))
            if self._is_mirrored:
                self._tracked.classify()
                self._send_values(f"top {(script.epoch or 0) % 2}", first=self._top_step)

    def begin_loop(self, visit: Visit) -> dict[str, Any] | None:
        """Gives the loader's state, if it must go on from another rank's place."""
        script, seeks = self._script, self._script.seeks
        if script.in_framework:
            return self._connection.run(script.begin_loop(visit))
        self._search(is_set_up=script.trained is None)
        place = self._connection.run(script.begin_loop(visit))
        if script.seeks:
            return place
        if seeks:
            self._enter(visit)
        elif script.has_asked and not visit.is_named:
            self.begin_epoch()
        if script.trained is None:
            self._settles_at = visit.first + SETTLED_STEPS
        self._opened, self._noted_step = pickle.dumps(self._replica.generators.read()), -1
        self._update_facts()
        if not seeks:
            self._note(visit, None)
        return place

    def next_batch(self, visit: Visit) -> None:
        """Leave the note for the next step."""
        step, generators = self._participant.step, self._replica.generators
        if self._script.in_framework or self._script.seeks or self._noted_step == step:
            return
        if self._generators is not None:
            generators.write(self._generators)  # Opening the loader has drawn from them.
        self._generators, self._noted_step = None, step
        if step == self._settles_at:
            self._search(is_set_up=False, at_once=True)
        if step == self._settles_at or not step & (step - 1):  # At powers of two, as it takes a while.
            self._update_facts()
        if step == visit.first + SETTLED_STEPS and len(self._tops[1]):
            self._tops[1].write(b"")  # The job has left the previous epoch for good.
        self._note(visit, pickle.dumps(generators.read()))

    def step_ended(self) -> None:
        self._kept = None

    def keep(self) -> None:
        """Copy the state as a loop ends, for a process that has to run the code after that loop again."""
        self._search(is_set_up=False)
        state = self._capture()
        self._kept = state and {name: snapshot.Frozen.of(value) for name, value in state.items()}

    def give(self, within_step: bool, at_rest: bool) -> memoryview | None:
        """A snapshot for another rank. None if it is to be from before the step in hand, and that is lost."""
        script, handover = self._script, self._script.handover
        if script.arriving and handover is not None and not handover.at_rest:
            # This process is new itself, and has taken no step since its own snapshot.
            return handover.payload
        if within_step and not self._replica.knows_boundary:
            return None
        if not script.in_framework:
            self._search(is_set_up=False, at_once=True)
        state = (self._kept if at_rest else None) or self._capture(within_step) or {}
        about = {**script.saved(within_step, at_rest), "facts": self._facts()}
        about["obstacle"] = about["obstacle"] or self._tracked.obstacle
        is_noted = self._noted_step == self._participant.step and not at_rest
        # A rank may die after a collective has completed, and before it has kept the result.
        results = self._life.journal.latest_common()
        more = {
            "script": about,
            "values": pickle.loads(self._values) if state and is_noted else {},
            "results": {key: torch.frombuffer(each, dtype=torch.uint8) for key, each in results.items()},
        }
        return self._replica.pack({**state, **more})

    @property
    def _keeps_top(self) -> bool:
        """True on the main rank, and on the standbys if they may have to serve a new first host."""
        return self._is_main or (has_agent() and self._life.listens and not self._life.without_rank_0)

    @property
    def _is_mirrored(self) -> bool:
        """True on rank 0 if its host can be replaced, so that the standbys need its small objects."""
        return has_agent() and self._participant.rank == 0 and not self._life.without_rank_0

    def _send_values(self, name: str, **facts: Any) -> None:
        with contextlib.suppress(TypeError):  # Then no snapshot holds them either, and a warning says so.
            self._mirror.send_copy(name, snapshot.pack({**facts, "values": self._tracked.small_states()}))

    def _copies(self, name: str, count: int) -> list[dict[str, Any]]:
        """What rank 0's earlier host has given to `_send_values`."""
        blobs = (self._life.journal.read_copy(f"{name} {number}") for number in range(count))
        return [snapshot.unpack(blob) for blob in blobs if blob is not None]

    def _capture(self, within_step: bool = False) -> dict[str, Any] | None:
        self._tracked.check()
        return None if self._tracked.obstacle else self._replica.state(within_step)

    def _search(self, is_set_up: bool, at_once: bool = False) -> None:
        self._tracked.search(is_set_up, at_once)
        if self._tracked.has_optimizer and not self._participant.tracked:
            self._connection.call(self._participant.track, self._tracked.rejoins)

    def _update_facts(self) -> None:
        self._sums = (self._participant.step, self._tracked.classify())
        self._noted_facts = self._facts()

    def _facts(self) -> dict[str, Any]:
        """What shows whether rank 0 has objects that no other rank has: their names, and sums over them."""
        return {"found": set(self._tracked.found), "late": self._tracked.late, "sums": self._sums}

    def _note(self, visit: Visit, generators: bytes | None) -> None:
        at, self._values = (visit.epoch, visit.key[0], self._participant.step), self._tracked.small_values()
        self._notes.pop(at, None)
        self._notes[at] = _Note(self._opened, generators, self._values, self._noted_facts)
        self._notes = dict(list(self._notes.items())[-KEPT_NOTES:])
        self._life.memory.notes.write(pickle.dumps(self._notes))
        if self._is_mirrored:
            self._send_values(f"note {(at[0] + at[2]) % KEPT_NOTES}", at=at, facts=self._noted_facts)

    # In a new process.

    def load(self, blob: memoryview) -> None:
        """Load the job's state.

        The step loop loads it a second time, after the script's lines before the step's passes, since the
        donor had run those already. The small objects are then spared, as they may have come from a note.
        """
        state, participant, journal = snapshot.unpack(blob), self._participant, self._life.journal
        is_first, self._has_job_state = not self._has_job_state, True
        self._replica.load(state, is_new=True, spared=() if is_first else self._tracked.small)
        if not is_first:
            return
        self._tracked.load_values(state["values"])
        if not self._script.in_framework:
            given = state["script"]["facts"]["late"]
            if lacked := given - set(self._tracked.found).intersection(state["tracked"]):
                raise CannotResume(_LACKS.format(names=_listed(lacked)))
        for key, result in state["results"].items():
            if key not in journal:
                journal.write(key, memoryview(result.numpy()), is_common=True)
        # As the set-up left them, this rank's own generators would repeat what it has drawn before.
        salt = (participant.rank, participant.step, max(self._gather(self._life.number)))
        self._replica.generators.reseed_unlike(salt)
        self._life.publish(Event.SET_UP_ENDED)

    def _load_top(self) -> None:
        """Load the state that the epoch's top first ran on, if this host has it, and otherwise the job's."""
        handover, has_it, self._has_top_state = self._script.handover, self._has_top_state, True
        if handover is None or has_it:
            return
        self._search(is_set_up=True)
        own = self._own_top(handover)
        own = own if all(self._gather(own is not None)) else None
        self._replica.load(own or snapshot.unpack(handover.payload), is_new=True, is_early=True)
        if own is not None and self._participant.rank in own["generators"]:
            self._ran_top_as_main = self._is_main
            self._replica.generators.write(own["generators"][self._participant.rank])
        elif self._is_mirrored:
            # The state is a standby's, so rank 0's small objects go over it.
            copies = [each for each in self._copies("top", 2) if each["first"] == handover.visit.first]
            if own is not None and copies:
                self._tracked.load_values(copies[0]["values"])
            elif handover.at_rest or handover.step != handover.visit.first:
                raise CannotResume(_NO_TOP)

    def _own_top(self, handover: Handover) -> dict[str, Any] | None:
        for _ in self._tops:
            if (blob := self._tops[0].read()) and snapshot.unpack(blob, only="first") == handover.visit.first:
                self._top_step = handover.visit.first
                return snapshot.unpack(blob)
            self._tops.reverse()
        return None

    def _enter(self, visit: Visit) -> None:
        """Put what the predecessor's note has over the job's state, which has just been loaded."""
        handover, generators = self._script.handover, self._replica.generators
        assert handover is not None
        try:
            self._replica.require_all_tracked()
        except GradCodeError as error:
            raise CannotResume(str(error).rstrip(".").replace("Rank", "rank", 1)) from None
        if not self._notes and self._participant.rank == 0:
            for copy in self._copies("note", KEPT_NOTES):
                self._notes[copy["at"]] = _Note(None, None, pickle.dumps(copy["values"]), copy["facts"])
        of_loop = {at[2]: note for at, note in self._notes.items() if at[:2] == (visit.epoch, visit.key[0])}
        common = set(of_loop).intersection(*self._gather(list(of_loop)))
        of_loop = {step: of_loop[step] for step in common}
        note, self._generators = of_loop.get(handover.step), generators.read()
        # A script that lets the main rank move keeps nothing on one rank alone, so a new host needs no note.
        if self._is_main and (self._notes or not self._life.without_rank_0):
            # After a `break`, an empty loop may not lead the script to where its predecessor went.
            if note is None or (visit.is_over and not visit.exhausted):
                raise CannotResume(_CUT_SHORT)
            donors = snapshot.unpack(handover.payload, only="script")["facts"]
            self._require_nothing_alone(note.facts, donors, set(pickle.loads(note.values)))
        if note is not None:
            self._tracked.load_values(values := pickle.loads(note.values))
            if self._is_main and visit.epoch and not values:
                logger.warning(_NO_VARIABLES, self._participant.rank, visit.epoch)
        if note is not None and note.opened is not None:
            self._generators = None if note.generators is None else pickle.loads(note.generators)
        if of_loop and (opened := of_loop[max(of_loop)].opened) is not None:
            generators.write(pickle.loads(opened))  # A sampler may draw its order as the loader opens.

    def _require_nothing_alone(self, own: dict[str, Any], donors: dict[str, Any], noted: set[str]) -> None:
        """Raise if the predecessor had state that is neither in the donor's snapshot nor `noted`."""
        if lacked := own["found"].difference(self._tracked.found):
            raise CannotResume(_LACKS.format(names=_listed(lacked)))
        (step, sums), (donors_step, donors_sums) = own["sums"], donors["sums"]
        alone = own["found"] - donors["found"] - noted
        if step == donors_step:
            alone |= {n for n, total in sums.items() if abs(total - donors_sums.get(n, 0.0)) > 1e-6 * total}
        if alone:
            raise CannotResume(_ONLY_RANK_0.format(names=_listed(set(map(self._tracked.title, alone)))))


def _listed(names: set[str]) -> str:
    return " and ".join(sorted(names))
