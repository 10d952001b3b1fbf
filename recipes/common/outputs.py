"""Writing a recipe's results into a folder that may hold other people's files.

A run replaces only what the same recipe wrote. For each output, the marker file
`DIR/.torchdec/<recipe>/<relative path>` holds its SHA-256, so an output that has been edited since
is the user's. With a marker for each file, ranks never write to the same one.
"""

import hashlib
import itertools
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_EVENTS = "events.out.tfevents.*"
# Stands for the hash of an event file that is still being written. Its name is unique.
_GROWING = "growing"
# TensorBoard takes any file with "tfevents" in its name for a run, so markers spell it otherwise.
_PLAIN, _MASKED = "tfevents", "tf~events"


class Outputs:
    """One recipe's files in one folder."""

    def __init__(self, folder: Path, recipe: str) -> None:
        self._folder, self._recipe = folder, recipe
        self._ledger = folder / ".torchdec" / recipe
        self._growing: list[Path] = []

    def write(self, name: str, writer: Callable[[Path], object]) -> Path:
        """Have `writer` make a file, and put it under `name`, or else the next free name."""
        self._folder.mkdir(parents=True, exist_ok=True)
        wanted = self._folder / name

        def replaceable(path: Path) -> bool:
            # A numbered name may also be one that the user asked for in another run.
            return self._owns(path) and (path == wanted or self._entry(path)[1] == name)

        with self._draft(name) as draft:
            writer(draft)
            path = next(p for p in _numbered(wanted) if not os.path.lexists(p) or replaceable(p))
            self._mark(path, _sha256(draft), "" if path == wanted else name)
            draft.replace(path)
        for old in self._marked():
            if old != path and self._entry(old)[1] == name:
                self._remove(old)
        if path != wanted:
            print(f"note: {wanted} is not {self._recipe}'s to replace, so {path} is used instead")
        return path

    def log_folder(self) -> Path:
        """`tensorboard`, or the next name under which no file or link is in a Monitor's way."""

        def usable(logs: Path) -> bool:
            runs = (logs, logs / "centralized")
            needed = [*runs, *(folder for run in runs for folder in _node_folders(run))]
            return all(not p.is_symlink() and (p.is_dir() or not p.exists()) for p in needed)

        return next(filter(usable, _numbered(self._folder / "tensorboard")))

    def remove_logs(self, speak: bool) -> None:
        """Remove earlier runs' event files. Any ranks may call this, before any makes a Monitor."""
        for path in self._marked():
            if path.match(_EVENTS):
                self._remove(path)
        if speak:
            logs, wanted = self.log_folder(), self._folder / "tensorboard"
            if logs != wanted:
                print(f"note: a file or link is in the way at {wanted}, so {logs} is used instead")
            if any(logs.rglob(_EVENTS)):
                print(f"note: {logs} holds other logs, which stay and may mix with this run's")

    @contextmanager
    def claiming(self, logs: Path, nodes: Sequence[int]) -> Iterator[None]:
        """Around the call in which a Monitor starts these nodes' event files."""

        def events() -> list[set[Path]]:
            found: dict[int, set[Path]] = {node: set() for node in nodes}
            for folder, node in _node_folders(logs).items():
                if node in found:
                    found[node].update(folder.glob(_EVENTS))
            return list(found.values())

        before = events()
        try:
            yield
        finally:
            for old, now in zip(before, events(), strict=True):
                # If another program began a file in the same moment, either could be the user's.
                if len(new := now - old) == 1:
                    self._growing.append(path := new.pop())
                    self._mark(path, _GROWING)

    def seal_logs(self) -> None:
        """Record the hashes of the claimed event files, which have stopped growing."""
        for path in filter(Path.is_file, self._growing):
            self._mark(path, _sha256(path))
        self._growing = []

    def _marked(self) -> list[Path]:
        """The paths that have a marker."""
        return [
            self._folder / Path(parent, name.replace(_MASKED, _PLAIN)).relative_to(self._ledger)
            for parent, _, names in (os.walk(self._ledger) if self._direct(self._ledger) else ())
            for name in names
            if self._direct(Path(parent, name))
        ]

    def _marker(self, path: Path) -> Path:
        name = path.name.replace(_PLAIN, _MASKED)
        return self._ledger / path.relative_to(self._folder).with_name(name)

    def _entry(self, path: Path) -> tuple[str, str]:
        """A marker's lines: the hash, and the name that was wanted if that was taken."""
        text, marker = "", self._marker(path)
        with suppress(OSError):
            text = os.fsdecode(marker.read_bytes()) if self._direct(marker) else ""
        digest, _, wanted = text.partition("\n")
        return digest, wanted

    def _mark(self, path: Path, digest: str, wanted: str = "") -> None:
        marker = self._marker(path)
        with suppress(OSError), self._draft("marker") as draft:
            if self._direct(marker):
                marker.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(os.fsencode(f"{digest}\n{wanted}"))
                draft.replace(marker)
                return
        print(f"note: cannot write {marker}, so a rerun will not replace {path}")

    def _owns(self, path: Path) -> bool:
        # Another rank may remove the file meanwhile.
        with suppress(OSError):
            if (digest := self._entry(path)[0]) and self._direct(path) and path.is_file():
                return digest in (_GROWING, _sha256(path))
        return False

    def _remove(self, path: Path) -> None:
        """Drop the marker, and the file too unless it has become the user's."""
        if self._owns(path):
            path.unlink(missing_ok=True)
        self._marker(path).unlink(missing_ok=True)

    def _direct(self, path: Path) -> bool:
        """Whether the way from the folder to `path` is free of links, which could lead out."""
        inner = path.relative_to(self._folder)
        return not any((self._folder / p).is_symlink() for p in (inner, *inner.parents[:-1]))

    @contextmanager
    def _draft(self, name: str) -> Iterator[Path]:
        """A temporary path on the folder's own disk, so that renaming it is atomic."""
        with tempfile.TemporaryDirectory(prefix=".torchdec-", dir=self._folder) as drafts:
            yield Path(drafts, name)


def _numbered(path: Path) -> Iterator[Path]:
    """model.pt, model-1.pt, model-2.pt, …"""
    yield path
    yield from (path.with_stem(f"{path.stem}-{i}") for i in itertools.count(1))


def _node_folders(logs: Path) -> dict[Path, int]:
    """Each node's number, by its folder. Runs of different sizes spell it node-3 or node-03."""
    found = {path: re.fullmatch(r"node-(\d+)", path.name) for path in logs.glob("node-*")}
    return {path: int(match[1]) for path, match in found.items() if match}


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
