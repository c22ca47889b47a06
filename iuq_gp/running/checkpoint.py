"""Finished replications on disk, so that a run can resume.

A checkpoint is an SQLite database. It has a row for each run, in the table `studies`, and one for
each finished chunk and each set of resamples. A run resumes by starting again from its seed, and
taking from here the replications whose numbers it finds, however they were cut into chunks.
"""

import json
import sqlite3
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import torch
from torch import Tensor

from ..atomic import PathLike
from ..errors import InputError
from . import blobs
from .identity import LAYOUT, Identity
from .job import Chunk
from .replications import Replications

FORMAT_VERSION = 2
_APPLICATION = int.from_bytes(b"IUQG", "big")
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE IF NOT EXISTS studies (
        name TEXT PRIMARY KEY, identity TEXT NOT NULL, seed TEXT NOT NULL, finished INTEGER NOT NULL
    );
    CREATE TABLE IF NOT EXISTS chunks (
        study TEXT NOT NULL, first INTEGER NOT NULL, content BLOB NOT NULL,
        PRIMARY KEY (study, first)
    );
    CREATE TABLE IF NOT EXISTS resamples (
        study TEXT NOT NULL, name TEXT NOT NULL, content BLOB NOT NULL, PRIMARY KEY (study, name)
    );
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
_CHUNKS_BETWEEN = """
    SELECT first, content FROM chunks WHERE study = :study AND first < :end AND first >= (
        SELECT coalesce(max(first), 0) FROM chunks WHERE study = :study AND first <= :start
    ) ORDER BY first
"""
_MOST_RESAMPLED_VALUES = 2**23
_START_AFRESH = "Delete it to start afresh, or choose another path."


class CheckpointError(InputError):
    """The checkpoint cannot be used, which is no fault of the method that met it."""


class Checkpoint:
    """One run's place, by `name`, in a checkpoint file.

    Creating it only checks the file. Its first use locks it against other runs until `close`.

    Attributes
    ----------
    seed : int
        The seed given, or with `any_seed` that of the run being resumed.
    resamples : dict of Tensor
        Those of the run being resumed. Any that are added are kept with the next chunk.
    doubts : dict of str
        By kind, why the result may not be that of an uninterrupted run.
    began_in_format_1 : bool
        The run being resumed is an earlier release's, and has the identity that `in_format_1` gave.
    """

    def __init__(
        self,
        path: PathLike,
        name: str,
        identity: Identity,
        seed: int,
        *,
        any_seed: bool,
        grows: bool = False,
        in_format_1: Callable[[], Identity] | None = None,
    ) -> None:
        self.began_in_format_1, self._in_format_1, self._grows = False, in_format_1, grows
        self.path = Path(path).expanduser().absolute()
        self.seed = seed
        self.doubts: dict[str, str] = {}
        self.resamples: dict[str, Tensor] = {}
        self._saved: set[str] | None = None  # the resamples in the file, once the run is in it
        self._name, self._identity = name, identity
        self._database: sqlite3.Connection | None = None
        with self._explained():
            if self.path.is_dir() or not self.path.parent.is_dir():
                problem = "it is a folder" if self.path.is_dir() else "its folder does not exist"
                raise CheckpointError(f"Cannot use the checkpoint {self.path}: {problem}.")
            if self.path.exists():
                with closing(self._connect()) as database:
                    version = self._version(database)
                    if version:
                        self._compare(database, any_seed)
                    query = "SELECT name, content FROM resamples WHERE study = ?"
                    for key, blob in database.execute(query, (name,)) if version > 1 else ():
                        self.resamples[key] = blobs.unarchive(blob)[0]["parameters"]

    def close(self, *, finished: bool = False) -> None:
        """Release the file. `finished` says that the run needs no more replications."""
        if self._database is not None:
            with self._explained(), closing(self._database) as database, database:
                self._database = None
                if finished:
                    self._register(database, finished=True)

    def keep_seed(self) -> None:
        """Record the run although it has no replications."""
        with self._explained(), self._open() as database:
            if not database.execute(
                "SELECT 1 FROM studies WHERE name = ?", [self._name]
            ).fetchone():
                self._register(database, finished=False)

    def add(self, chunk: Chunk, part: Replications) -> None:
        """Keep a finished chunk."""
        with self._explained(), self._open() as database:
            # A run that fails before its first replication leaves nothing to be refused by.
            if self._saved is None:
                self._register(database, finished=False)
            for key in self.resamples.keys() - (self._saved or set()):
                if self.resamples[key].numel() <= _MOST_RESAMPLED_VALUES:
                    row = (self._name, key, blobs.archive({"parameters": self.resamples[key]}))
                    database.execute("INSERT OR IGNORE INTO resamples VALUES (?, ?, ?)", row)
            content = (self._name, chunk.first, blobs.encode(chunk, part))
            database.execute("INSERT INTO chunks VALUES (?, ?, ?)", content)
        self._saved = set(self.resamples)

    def end(self) -> int:
        """The number of the replication after the last that is kept."""
        last = self._chunks(2**62, 2**62, torch.device("cpu"))
        return sum(chunk.first + len(part) for chunk, part in last)

    def find(self, batch: Chunk, any_design: bool = False) -> list[tuple[int, Replications]]:
        """The batch's rows that have finished before, in parts, each after its first row's number.

        They must have run at the batch's parameters, unless `any_design`.
        """
        found, end = [], batch.first + len(batch.parameters)
        for ran, part in self._chunks(batch.first, end, batch.parameters.device):
            low, high = max(ran.first, batch.first), min(ran.first + len(part), end)
            if low >= high:
                continue
            asked = batch.rows(low - batch.first, high - batch.first)
            if not _answers(ran.rows(low - ran.first, high - ran.first), asked, any_design):
                raise CheckpointError(
                    f"The checkpoint {self.path} holds replication {low + 1:,} at other input "
                    "parameters than this run needs, so the simulator's unstable(), a setting or "
                    f"the version of iuq-gp or torch has changed. {_START_AFRESH}"
                )
            part = part[low - ran.first : high - ran.first]
            found.append((low, part if any_design else replace(part, parameters=asked.parameters)))
        return found

    def _chunks(
        self, start: int, end: int, device: torch.device
    ) -> list[tuple[Chunk, Replications]]:
        """The last chunk that begins by row `start`, and the later ones that begin before `end`."""
        with self._explained():
            limits = {"study": self._name, "start": start, "end": end}
            rows = self._open().execute(_CHUNKS_BETWEEN, limits)
            return [blobs.decode(first, blob, device) for first, blob in rows]

    def _open(self) -> sqlite3.Connection:
        """The file, created if need be, and taken for this run."""
        if self._database is None:
            self._database = database = self._connect()
            version = self._version(database)
            # With a write-ahead log a commit is atomic without waiting for the disk.
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = NORMAL")
            # This write shows now, and not after a replication, whether the file takes any.
            database.executescript(f"PRAGMA user_version = {version}" if version else _SCHEMA)
            self._compare(database, any_seed=False)
        return self._database

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self.path, timeout=0.2, check_same_thread=False)
        # This also spares the log its shared memory, which network file systems lack.
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        return database

    def _version(self, database: sqlite3.Connection) -> int:
        """The file's format, or 0 if it holds nothing yet. Anything but a checkpoint is refused."""
        (application,) = database.execute("PRAGMA application_id").fetchone()
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if application != _APPLICATION:
            # SQLite takes a file of one byte for an empty one.
            tables = database.execute("SELECT 1 FROM sqlite_master").fetchone()
            if application or tables or self.path.stat().st_size == 1:
                raise CheckpointError(
                    f"{self.path} is not an iuq-gp checkpoint. Choose another path."
                )
            return 0
        if version > FORMAT_VERSION:
            raise CheckpointError(
                f"The checkpoint {self.path} has format version {version}, and this release reads "
                f"up to {FORMAT_VERSION}. Upgrade iuq-gp."
            )
        return int(version)

    def _compare(self, database: sqlite3.Connection, any_seed: bool) -> None:
        query = "SELECT identity, seed, finished FROM studies WHERE name = ?"
        row = database.execute(query, (self._name,)).fetchone()
        if row is None:
            return
        earlier, seed = Identity(**json.loads(row[0])), int(row[1])
        if self._in_format_1 and LAYOUT not in earlier.settings and not self.began_in_format_1:
            self.began_in_format_1, self._identity = True, self._in_format_1()
            del self._identity.settings[LAYOUT]
        if self._grows:
            earlier = earlier.under_budget_of(self._identity)
        differences = self._identity.differences(earlier, finished=bool(row[2]))
        if seed != self.seed and not any_seed:
            differences.append(f"the seed (rng) was {seed} and is now {self.seed}")
        if differences:
            raise CheckpointError(
                f"The checkpoint {self.path} is from another study: {'; '.join(differences)}. "
                f"{_START_AFRESH}"
            )
        self.seed = seed
        if upgrades := self._identity.upgrades(earlier):
            self.doubts["versions"] = (
                f"The checkpoint {self.path} was begun with other versions: {'; '.join(upgrades)}. "
                "Its replications are kept, but the random streams may have changed, so the result "
                "may differ from an uninterrupted run's."
            )
            self._identity = replace(self._identity, versions=earlier.versions)

    def _register(self, database: sqlite3.Connection, finished: bool) -> None:
        database.executescript(_SCHEMA)  # until now, an earlier release could still use its file
        identity = json.dumps(asdict(self._identity))
        row = (self._name, identity, str(self.seed), finished)
        database.execute("INSERT OR REPLACE INTO studies VALUES (?, ?, ?, ?)", row)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except CheckpointError:
            raise
        except (EOFError, LookupError, TypeError, ValueError, zipfile.BadZipFile):
            raise CheckpointError(
                f"The checkpoint {self.path} is damaged. {_START_AFRESH}"
            ) from None
        except (OSError, sqlite3.Error) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith("SQLITE_BUSY"):
                problem = "another run is using it. Wait for that run, or choose another path."
            elif code.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
                problem = "it is damaged, or not an iuq-gp checkpoint. Choose another path."
            else:
                problem = f"{getattr(error, 'strerror', None) or error}."
            raise CheckpointError(f"Cannot use the checkpoint {self.path}: {problem}") from None


def _answers(ran: Chunk, asked: Chunk, any_design: bool) -> bool:
    """Whether rows that ran can stand for those asked for."""
    streams = [None if each.streams is None else each.streams.tolist() for each in (ran, asked)]
    if streams[0] != streams[1] or ran.records != asked.records:
        return False
    # A design that follows from a fit can differ in its last digits on another machine.
    return any_design or torch.allclose(ran.parameters, asked.parameters, rtol=1e-6, atol=0)
