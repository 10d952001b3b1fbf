"""How a process gets into a job: at its start, or later, while it runs."""

import time
from typing import Any, NamedTuple

from torchdec.coordination import compare_setups, require_same
from torchdec.transport.diagnosis import explain_store
from torchdec.transport.secret import CURE, Secret, challenge
from torchdec.transport.store import Store, read, write

# Seconds that rank 0 waits for more ranks once it has enough. A running job answers sooner, though
# it takes some ten round trips to find the new store, and up to three seconds to give up the old.
_GRACE = 6.0
# Seconds for the other ranks to read that the set-ups differ.
_LAST_LOOK = 1.0
# Seconds for the port of a rank 0 that was killed to become free.
_PORT_PATIENCE = 8.0


class Identity(NamedTuple):
    """A rank, and what it must have in common with the others."""

    rank: int
    setup: dict[str, str]
    secret: Secret


class Start(NamedTuple):
    """`name` is new in each attempt of a job, since a store can outlive one, as torchrun's does."""

    name: str
    ranks: list[int]


def answer(store: Any, own: Identity, asker: int, name: str = "") -> None:
    """Tell a rank that asks, if one does, the name of a job that starts; or else that it runs."""
    if asked := read(store, f"asks/{asker}", str):
        proof = own.secret.prove("answer", asked, name, own.setup)
        write(store, f"{'starts' if name else 'runs'}/{asked}", [name, own.setup, proof])


class Lobby:
    """Each rank asks with a challenge of its own. Rank 0 answers, or the ranks that miss it do.

    A rank then proves itself under the name that it was told, and rank 0 starts those that have.
    """

    store: Any

    def __init__(
        self, master: Store, own: Identity, size: int, fewest: int | None, timeout: float
    ) -> None:
        """Without `fewest`, all ranks start together, and all raise if any is set up otherwise."""
        self._master, self._own, self._size, self._fewest = master, own, size, fewest
        self._timeout = timeout
        self._reset()

    def enter(self) -> Start | None:
        """Returns `None` if the job is running already."""
        began, trouble = time.monotonic(), None
        while (waited := time.monotonic() - began) < self._timeout:
            try:
                self.store, trouble = self.store or self._master.open(), None
                write(self.store, f"asks/{self._own.rank}", self._challenge)
                if self._hear("runs") is not None:
                    return None
                if start := self._lead() if self._own.rank == 0 else self._follow():
                    return start
            except (OSError, RuntimeError) as error:
                self._reset()
                trouble = error
                returning = self._own.setup["on_failure"] == "continue"
                if self._master.hosting and waited >= _PORT_PATIENCE * returning:
                    break
            time.sleep(min(0.1, 0.002 + waited / 50))
        if trouble is not None:
            raise RuntimeError(explain_store(self._own.rank, self._master, trouble)) from trouble
        raise RuntimeError(self._why_not())

    def _reset(self) -> None:
        self.store, self._challenge = None, challenge()
        self._name: str | None = challenge() if self._own.rank == 0 else None
        # The set-ups of the ranks that have come.
        self._present, self._enough_since = {0: self._own.setup}, 0.0

    def _hear(self, kind: str) -> str | None:
        shape = tuple[str, dict[str, str], str]
        if not (found := read(self.store, f"{kind}/{self._challenge}", shape)):
            return None
        (name, setup, proof), own = found, self._own
        genuine = own.secret.accepts(proof, "answer", self._challenge, name, setup)
        if genuine and (kind == "runs" or self._fewest is not None):
            require_same(own.setup, f"rank {own.rank}", setup, "the job")
        if kind == "starts" and (genuine or not self._master.public):
            proof = own.secret.prove("here", name, own.rank)
            write(self.store, f"{name}/here/{own.rank}", [own.setup, proof])
        if not genuine:
            job = "the job" if kind == "runs" else "rank 0"
            has = f"another secret than {job}" if own.secret.given else f"no secret, but {job} has"
            raise ValueError(f"rank {own.rank} has {has}, and is not admitted. {CURE}")
        return name

    def _lead(self) -> Start | None:
        assert self._name is not None
        for rank in self._absent():
            answer(self.store, self._own, rank, self._name)
        if len(self._present) < (self._fewest or self._size):
            return None
        self._enough_since = self._enough_since or time.monotonic()
        grace = min(_GRACE, self._timeout / 2)
        if len(self._present) < self._size and time.monotonic() < self._enough_since + grace:
            return None
        write(self.store, f"{self._name}/ranks", sorted(self._present.items()))
        if any(setup != self._own.setup for setup in self._present.values()):
            time.sleep(_LAST_LOOK)  # The store may end with this rank.
        return self._follow()

    def _follow(self) -> Start | None:
        self._name = self._name or self._hear("starts")
        shape = list[tuple[int, dict[str, str]]]
        setups = dict(read(self.store, f"{self._name}/ranks", shape) or ())
        if self._name is None or self._own.rank not in setups:
            return None
        compare_setups(setups)
        return Start(self._name, list(setups))

    def _absent(self) -> list[int]:
        for rank in set(range(self._size)).difference(self._present):
            if here := read(self.store, f"{self._name}/here/{rank}", tuple[dict[str, str], str]):
                if self._own.secret.accepts(here[1], "here", self._name, rank):
                    self._present[rank] = here[0]
                elif not self._master.public:
                    self._present[rank] = here[0] | {"their secret": "another secret than rank 0"}
        return sorted(set(range(self._size)).difference(self._present))

    def _why_not(self) -> str:
        within = f"within {self._timeout:g} s"
        if self._name is None:
            return (
                f"no one answered rank {self._own.rank} at {self._master.place}, {within}. "
                "Rank 0 did not call connect(). Or the job is "
                "running, and still has this rank, has no living neighbour of it, or lacks "
                'on_failure="continue".'
            )
        try:
            absent = f"the ranks {self._absent()}"
        except RuntimeError:
            absent = "some ranks"
        fewer = "" if self._fewest is None else f" min_nodes is {self._fewest}."
        return f"{absent} did not call connect() {within}, or failed and say why.{fewer}"
