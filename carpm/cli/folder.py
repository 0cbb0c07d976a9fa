"""The folder under --out. carpm replaces only its own files there, and all of them or none."""

import hashlib
import json
import os
import re
import secrets
import shutil
import signal
import threading
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from carpm.base import CarpmError, listing, warn

MANIFEST = ".carpm-files"  # the last run's files, each with its SHA-256
_CLOCK_STEP = 2  # seconds; the coarsest among file systems


class Folder:
    def __init__(self, path: Path, inputs: Collection[Path]) -> None:
        self.path, self.inputs = path, [source for source in inputs if source.is_file()]
        nearest = next(place for place in (path, *path.resolve().parents) if place.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise CarpmError(f"--out {path} is not a folder that can be written. Choose another.")

    def check_free(self, names: Collection[str]) -> None:
        """Refuse to replace any of these files that is not as carpm left it."""
        recorded = self._recorded()
        present = [name for name in sorted(names) if os.path.lexists(self.path / name)]
        if taken := [f"{name} ({reason})" for name in present if (reason := self._reason_to_keep(name, recorded))]:
            raise CarpmError(
                f"The results would replace files in {self.path}: {listing(taken)}. Move or rename them, or choose "
                "another --out."
            )

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """An empty folder, whose files take the place of the last run's if the block succeeds."""
        # Not from tempfile, whose private permissions would pass to the results.
        scratch = self.path / f".carpm-{secrets.token_hex(4)}"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            for left in self.path.iterdir():
                if _is_scratch(left):
                    shutil.rmtree(left, ignore_errors=True)
            (scratch / "new").mkdir(parents=True)
            (scratch / "old").mkdir()
            yield scratch / "new"
            self._swap(scratch / "new", scratch / "old")
        except OSError as error:
            name = Path(error.filename).name if error.filename else "the results"
            raise CarpmError(
                f"Cannot write {name} in {self.path}: {error.strerror or error}. Nothing there was changed. Close any "
                "program that has those files open, make room, or choose another --out."
            ) from None
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _swap(self, new: Path, old: Path) -> None:
        written, recorded = {path.name: _digest(path) for path in sorted(new.iterdir())}, self._recorded()
        self.check_free(written)
        (new / MANIFEST).write_text(json.dumps(written))
        earlier = [path.name for path in sorted(self.path.iterdir()) if path.name in recorded]
        kept = [name for name in earlier if name not in written and self._reason_to_keep(name, recorded)]
        outgoing = [name for name in (*earlier, MANIFEST) if name not in kept and (self.path / name).exists()]
        # Without a checksum an edit can go unseen, as in a folder that was copied.
        unchecked = [name for name in outgoing if recorded.get(name, "") is None]
        backup = self.path / f"earlier-results-{secrets.token_hex(2)}"
        # In this order the manifest describes the folder at every step.
        moves = [(self.path / name, (backup if name in unchecked else old) / name) for name in outgoing]
        moves += [(new / name, self.path / name) for name in (MANIFEST, *written)]
        with _uninterrupted(), ExitStack() as undo:
            if unchecked:
                backup.mkdir()
                undo.callback(backup.rmdir)
            for source, target in moves:
                os.replace(source, target)
                undo.callback(os.replace, target, source)
            undo.pop_all()
        if unchecked:
            warn(f"The results that an earlier version of carpm left in {self.path} are now in {backup.name} there.")
        if kept:
            warn(f"These files in {self.path} are from an earlier run, and were left as they are: {listing(kept)}.")

    def _recorded(self) -> dict[str, str | None]:
        try:
            content = json.loads((self.path / MANIFEST).read_text())
            return content if isinstance(content, dict) else dict.fromkeys(content)  # formats 1 and 2 have names alone
        except (OSError, ValueError, TypeError):
            return {}

    def _reason_to_keep(self, name: str, recorded: dict[str, str | None]) -> str:
        path = self.path / name
        if path.exists() and any(map(path.samefile, self.inputs)):
            return "an input of this run"
        if name not in recorded or path.is_symlink() or not path.is_file():
            return "not written by carpm"
        if recorded[name] is None:
            has_changed = path.stat().st_mtime > (self.path / MANIFEST).stat().st_mtime + _CLOCK_STEP
        else:
            has_changed = _digest(path) != recorded[name]
        return "changed since carpm wrote it" if has_changed else ""


def _is_scratch(path: Path) -> bool:
    """What a killed run left. Version 0.1 wrote its files directly in it."""
    names = {child.name for child in path.glob("*")} if re.fullmatch(r"\.carpm-[a-z0-9_]{8}", path.name) else {"."}
    return names <= {"new", "old"} or (bool(names & {"summary.csv", "posterior.nc"}) and "report.html" not in names)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """The few renames that finish a run are not stopped half way."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
