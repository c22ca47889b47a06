"""What a checkpoint's rows hold: NumPy's `.npz` archives, with no pickle.

In format 2 a chunk is the arrays below and a JSON `header`. In format 1 it was a plain dict in the
encoding of saved results. One file may hold both.
"""

import io
import json
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..measures.tallies import Block, Tallies
from ..stored.archive import read as read_archive
from .job import Chunk
from .replications import Paths, Replications

_NAME_SETS = ("drawn", "read", "read_std")
_TALLY_KEYS = ("values", "below", "up_to", "counts", "totals")


def archive(arrays: dict[str, Tensor], header: object = None) -> bytes:
    """The tensors and a plain value, as bytes."""
    file, content = io.BytesIO(), {k: v.numpy(force=True) for k, v in arrays.items()}
    np.savez(file, header=np.bytes_(json.dumps(header)), **content)  # type: ignore[arg-type]
    return file.getvalue()


def unarchive(blob: bytes) -> tuple[dict[str, Tensor], Any]:
    """What `archive` was given, on the CPU."""
    with np.load(io.BytesIO(blob), allow_pickle=False) as file:
        arrays = {name: torch.from_numpy(file[name]) for name in file.files if name != "header"}
        return arrays, json.loads(file["header"].item())


def encode(chunk: Chunk, part: Replications) -> bytes:
    """A finished chunk as bytes."""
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
        "doubts": part.doubts,
    }
    return archive(arrays, header | {key: sorted(getattr(part, key)) for key in _NAME_SETS})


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


def decode(first: int, blob: bytes, device: torch.device) -> tuple[Chunk, Replications]:
    """The chunk from row `first` as it was run, and its replications."""
    if "contents.json" in zipfile.ZipFile(io.BytesIO(blob)).namelist():
        content = read_archive(io.BytesIO(blob))
        content = {"read_std": content["read"], "doubts": {}} | content
        paths = dict(content["paths"])
    else:
        arrays, header = unarchive(blob)
        content, names = header | arrays, enumerate(header["path_names"])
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
        doubts=content["doubts"],
        drawn=frozenset(content["drawn"]),
        read=frozenset(content["read"]),
        read_std=frozenset(content["read_std"]),
    )
    streams = None if streams is None else torch.tensor(streams, device=device)
    return Chunk(first, parameters, streams, controls, with_paths, part.members), part
