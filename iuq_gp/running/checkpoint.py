"""Finished replications on disk, so that a run can resume.

A checkpoint is an SQLite database. It has a row for each run, in the table `studies`, and one for
each finished chunk and each set of resamples. A run resumes by starting again from its seed, and
taking from here the replications whose numbers it finds, however they were cut into chunks.

In format 2 a chunk is a NumPy `.npz` archive of arrays and a JSON `header`. In format 1 it was a
plain dict in the encoding of saved results. One file may hold both, and neither holds a pickle.
"""

import io
import json
import sqlite3
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..atomic import PathLike, obstacle_to_writing
from ..errors import InputError, IUQWarning
from ..measures.tallies import Block, Tallies
from ..stored.archive import read as read_archive
from ..stored.layouts import WARNING
from .inspection.identity import FIRST_DRAWS, LAYOUT, Edits, Identity
from .replications import Chunk, Paths, Replications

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
# Earlier releases stored a warning as text alone, under the name of its kind.
_CODE_OF_KIND = {"seed": "constant-seed", "leak": "state-leak"}
_NAME_SETS = ("drawn", "read", "read_std")
_TALLY_KEYS = ("values", "below", "up_to", "counts", "totals")


class CheckpointError(InputError):
    """The checkpoint cannot be used. Unlike other input errors, it would stop any method."""


class Checkpoint:
    """The part of a checkpoint file that belongs to the run called `name`.

    Creating it only checks the file. Its first use locks it against other runs until `close`.
    With `grows`, a run may resume under a larger budget. `in_layout(k)` gives this run's identity
    under layout k, an earlier release's way of simulating the inputs (see `identity.LAYOUT`).

    Attributes
    ----------
    seed : int
        The seed given, or with `any_seed` that of the run being resumed.
    resamples : dict of Tensor
        The resamples of the run being resumed. Any that are added are saved with the next chunk.
    warnings : list of IUQWarning
        Reasons why the result may not be that of an uninterrupted run.
    earlier_layout : int or None
        The layout of the inputs, if the run being resumed was begun with an earlier one.
    same_draws : bool
        Whether the stored chunks are known to get the same random numbers if they are run now.
    edits : Edits
        The changes to the model's code since the stored run, if that run finished. Otherwise any
        changes are taken to be the fix for whatever stopped it.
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
        in_layout: Callable[[int], Identity] | None = None,
    ) -> None:
        self.earlier_layout: int | None = None
        self._in_layout = in_layout
        self.same_draws, self.edits = True, Edits()
        self._grows = grows
        self.path = Path(path).expanduser().absolute()
        self.seed = seed
        self.warnings: list[IUQWarning] = []
        self.resamples: dict[str, Tensor] = {}
        self._saved: set[str] | None = None  # the resamples in the file, once the run is in it
        self._name, self._identity = name, identity
        self._database: sqlite3.Connection | None = None
        with self._errors_explained():
            if problem := obstacle_to_writing(self.path):
                raise CheckpointError(f"Cannot use the checkpoint {self.path}: {problem}.")
            if self.path.exists():
                with closing(self._connect()) as database:
                    version = self._version(database)
                    if version:
                        self._compare(database, any_seed)
                    if version > 1:
                        query = "SELECT name, content FROM resamples WHERE study = ?"
                        for key, blob in database.execute(query, (name,)):
                            self.resamples[key] = _unarchive(blob)[0]["parameters"]

    def close(self, *, finished: bool = False) -> None:
        """Release the file. `finished` says that the run needs no more replications."""
        if self._database is not None:
            with self._errors_explained(), closing(self._database) as database, database:
                self._database = None
                if finished:
                    self._register(database, finished=True)

    def keep_seed(self) -> None:
        """Record the run and its seed, although it has no replications."""
        with self._errors_explained(), self._open() as database:
            query = "SELECT 1 FROM studies WHERE name = ?"
            if not database.execute(query, (self._name,)).fetchone():
                self._register(database, finished=False)

    def add(self, chunk: Chunk, part: Replications) -> None:
        """Save a finished chunk, and any resamples that are not yet in the file."""
        with self._errors_explained(), self._open() as database:
            # A run is recorded only now, so one that finished nothing cannot block a later one.
            if self._saved is None:
                self._register(database, finished=False)
            for key in self.resamples.keys() - (self._saved or set()):
                if self.resamples[key].numel() <= _MOST_RESAMPLED_VALUES:
                    row = (self._name, key, _archive({"parameters": self.resamples[key]}))
                    database.execute("INSERT OR IGNORE INTO resamples VALUES (?, ?, ?)", row)
            content = (self._name, chunk.first, _encode(chunk, part))
            database.execute("INSERT INTO chunks VALUES (?, ?, ?)", content)
        self._saved = set(self.resamples)

    def end(self) -> int:
        """The number of the row that follows the last stored one; 0 if none is stored."""
        last = self._chunks(2**62, 2**62, torch.device("cpu"))
        return sum(chunk.first + len(part) for chunk, part in last)

    def chunks(self, device: torch.device) -> Iterator[tuple[Chunk, Replications]]:
        """Every stored chunk in order, as it was run, with its replications."""
        with self._errors_explained():
            query = "SELECT first, content FROM chunks WHERE study = ? ORDER BY first"
            for first, blob in self._open().execute(query, (self._name,)):
                yield _decode(first, blob, device)

    def refusal(self, differences: Iterable[str]) -> CheckpointError:
        """The error for a run that differs from the stored one in these ways."""
        return CheckpointError(
            f"The checkpoint {self.path} is from another study: {'; '.join(differences)}. "
            f"{_START_AFRESH}"
        )

    def find(self, batch: Chunk, any_design: bool = False) -> list[tuple[int, Replications]]:
        """The stored rows of a batch, as pairs of a first row's number and its replications.

        They must have run at the batch's parameters, unless `any_design` is set.
        """
        found, end = [], batch.first + len(batch.parameters)
        for ran, part in self._chunks(batch.first, end, batch.parameters.device):
            low, high = max(ran.first, batch.first), min(ran.first + len(part), end)
            if low >= high:
                continue
            asked = batch.rows(low - batch.first, high - batch.first)
            if not _can_stand_for(ran.rows(low - ran.first, high - ran.first), asked, any_design):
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
        with self._errors_explained():
            limits = {"study": self._name, "start": start, "end": end}
            rows = self._open().execute(_CHUNKS_BETWEEN, limits)
            return [_decode(first, blob, device) for first, blob in rows]

    def _open(self) -> sqlite3.Connection:
        """The open database, which is created if need be and locked for this run."""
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
        # With this, the write-ahead log needs no shared memory, which network file systems lack.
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
        """Refuse a stored run of this name that differs from this one, or else take its seed."""
        query = "SELECT identity, seed, finished FROM studies WHERE name = ?"
        row = database.execute(query, (self._name,)).fetchone()
        if row is None:
            return
        earlier, seed = Identity(**json.loads(row[0])), int(row[1])
        layout = earlier.settings.get(LAYOUT, "1")
        if self._in_layout and int(layout) < int(self._identity.settings[LAYOUT]):
            self.earlier_layout = int(layout)
            self._identity = self._in_layout(self.earlier_layout)
            self._identity.settings[LAYOUT] = layout
        if self._grows:
            earlier = earlier.under_budget_of(self._identity)
        differences = self._identity.differences(earlier)
        if seed != self.seed and not any_seed:
            differences.append(f"the seed (rng) was {seed} and is now {self.seed}")
        if differences:
            raise self.refusal(differences)
        self.seed = seed
        if row[2]:
            self.edits = self._identity.edits(earlier)
        if upgrades := self._identity.upgrades(earlier):
            warning = IUQWarning(
                f"The checkpoint {self.path} was begun with other versions: {'; '.join(upgrades)}. "
                "Its replications are kept, but the random streams may have changed, so the result "
                "may differ from an uninterrupted run's.",
                code="checkpoint-versions",
                remedy="For a result that the seed reproduces, delete the checkpoint and rerun.",
            )
            self.warnings.append(warning)
        # Keep the stored versions, since the oldest chunks were run under them.
        self._identity = replace(self._identity, versions=earlier.versions)
        if upgrades or FIRST_DRAWS not in earlier.versions:
            self.same_draws = False

    def _register(self, database: sqlite3.Connection, finished: bool) -> None:
        database.executescript(_SCHEMA)  # upgrades an older file, only now that it is added to
        identity = json.dumps(asdict(self._identity))
        row = (self._name, identity, str(self.seed), finished)
        database.execute("INSERT OR REPLACE INTO studies VALUES (?, ?, ?, ?)", row)

    @contextmanager
    def _errors_explained(self) -> Iterator[None]:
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


def _can_stand_for(ran: Chunk, asked: Chunk, any_design: bool) -> bool:
    """Whether the stored chunk `ran` matches the requested chunk `asked`, and so can be reused."""
    streams = [None if each.streams is None else each.streams.tolist() for each in (ran, asked)]
    if streams[0] != streams[1] or ran.records != asked.records:
        return False
    # A design that follows from a fit can differ in its last digits on another machine.
    return any_design or torch.allclose(ran.parameters, asked.parameters, rtol=1e-6, atol=0)


def _archive(arrays: dict[str, Tensor], header: object = None) -> bytes:
    """Tensors and a JSON-serialisable header, as the bytes of an `.npz` archive."""
    file, content = io.BytesIO(), {k: v.numpy(force=True) for k, v in arrays.items()}
    np.savez(file, header=np.bytes_(json.dumps(header)), **content)  # type: ignore[arg-type]
    return file.getvalue()


def _unarchive(blob: bytes) -> tuple[dict[str, Tensor], Any]:
    """The tensors, on the CPU, and the header that `_archive` was given."""
    with np.load(io.BytesIO(blob), allow_pickle=False) as file:
        arrays = {name: torch.from_numpy(file[name]) for name in file.files if name != "header"}
        return arrays, json.loads(file["header"].item())


def _encode(chunk: Chunk, part: Replications) -> bytes:
    """A finished chunk and its replications, as the bytes of format 2."""
    arrays, names = _outputs(part)
    arrays |= {"parameters": part.parameters, "controls": part.controls}
    if part.members is not None:
        arrays["members"], names["scenarios"] = part.members, {}
        for i, own in part.scenarios.items():
            own_arrays, names["scenarios"][i] = _outputs(own, f"scenario {i} ")
            arrays |= own_arrays
    for i, (values, counts) in enumerate(part.paths.values()):
        arrays |= {f"values {i}": values, f"counts {i}": counts}
    header = {
        "request": [None if chunk.streams is None else chunk.streams.tolist(), *chunk.records],
        **names,
        "path_names": list(part.paths),
        "values_per_row": part.values_per_row,
        "doubts": warning_texts(part.warnings),  # for an earlier release that opens this file
        "warnings": list(map(WARNING.dump, part.warnings)),
    }
    return _archive(arrays, header | {key: sorted(getattr(part, key)) for key in _NAME_SETS})


def warning_texts(warnings: Iterable[IUQWarning]) -> dict[str, str]:
    """The warnings of replications as earlier releases held them: a text for each kind."""
    kinds = {code: kind for kind, code in _CODE_OF_KIND.items()}
    return {kinds.get(warning.code, warning.code): str(warning) for warning in warnings}


def _stored_warnings(content: dict[str, Any]) -> tuple[IUQWarning, ...]:
    if "warnings" in content:
        return tuple(map(WARNING.load, content["warnings"]))
    texts = content.get("doubts", {})
    return tuple(IUQWarning(texts[kind], code=_CODE_OF_KIND.get(kind, kind)) for kind in texts)


def _outputs(part: Replications, prefix: str = "") -> tuple[dict[str, Tensor], dict[str, Any]]:
    arrays = {"outputs": torch.column_stack([part.controls[:, :0], *part.outputs.values()]).T}
    for i, tallies in enumerate(part.tallies.values()):
        block = Block.join(tallies.blocks)
        arrays |= {f"tally {i} {key}": getattr(block, key) for key in _TALLY_KEYS}
    names = {"output_names": list(part.outputs), "tally_names": list(part.tallies)}
    return {prefix + key: array for key, array in arrays.items()}, names


def _with_outputs(
    parameters: Tensor, content: dict[str, Any], names: dict[str, Any], prefix: str = ""
) -> Replications:
    device = parameters.device
    outputs = zip(names["output_names"], content[f"{prefix}outputs"].to(device), strict=True)
    tallies = {
        name: Tallies((Block(*(content[f"{prefix}tally {i} {key}"] for key in _TALLY_KEYS)),))
        for i, name in enumerate(names.get("tally_names", ()))
    }
    return Replications(parameters, dict(outputs), parameters[:, :0], tallies=tallies).to(device)


def _decode(first: int, blob: bytes, device: torch.device) -> tuple[Chunk, Replications]:
    """The stored chunk that begins at row `first`, and its replications, from either format."""
    if "contents.json" in zipfile.ZipFile(io.BytesIO(blob)).namelist():
        content = read_archive(io.BytesIO(blob))
        content = {"read_std": content["read"]} | content
        paths = dict(content["paths"])
    else:
        arrays, header = _unarchive(blob)
        content = header | arrays
        names = enumerate(header["path_names"])
        paths = {name: (arrays[f"values {i}"], arrays[f"counts {i}"]) for i, name in names}
    streams, controls, with_paths = content["request"]
    parameters, members = content["parameters"].to(device), content.get("members")
    scenarios = {
        int(i): _with_outputs(parameters[members[:, int(i)]], content, own, f"scenario {i} ")
        for i, own in content.get("scenarios", {}).items()
    }
    part = replace(
        _with_outputs(parameters, content, content),
        members=None if members is None else members.to(device),
        scenarios=scenarios,
        controls=content["controls"].to(device),
        paths={name: Paths(v.to(device), n.to(device)) for name, (v, n) in paths.items()},
        values_per_row=content["values_per_row"],
        warnings=_stored_warnings(content),
        drawn=frozenset(content["drawn"]),
        read=frozenset(content["read"]),
        read_std=frozenset(content["read_std"]),
    )
    streams = None if streams is None else torch.tensor(streams, device=device)
    return Chunk(first, parameters, streams, controls, with_paths, part.members), part
