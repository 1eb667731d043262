"""Orbax checkpoints of a fit's state.

Each is a numbered folder, written under another name and renamed when whole. Its manifest holds
a checksum of every file, so that damage is found before anything is restored.
"""

import dataclasses
import io
import json
import logging
import shutil
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from hpcfit.atomic import flush, write_text
from hpcfit.errors import FitError, InputError
from hpcfit.estimation.state import Choices, FitState, Members
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.processes import from_leader
from hpcfit.tissue.layout import Layout

FORMAT_VERSION = 1
KEPT = 2
MANIFEST = "manifest.json"

log = logging.getLogger(__name__)


class Checkpoints:
    def __init__(self, run: RunDirectory, layout: Layout) -> None:
        self._run, self._folder, self._layout = run, run.checkpoints.absolute(), layout
        self._orbax = ocp.Checkpointer(ocp.PyTreeCheckpointHandler())

    def save(self, state: FitState) -> None:
        partial = self._folder / "partial"
        shapes = {name: values.shape[:2] for name, values in state.fields.items()}
        try:
            from_leader(lambda: self._clear(partial))
            self._orbax.save(partial / "orbax", {"host": _pack(state), **state.fields})
            from_leader(lambda: self._commit(partial, shapes))
        except (OSError, ValueError, FitError) as error:  # TensorStore reports I/O as ValueError
            shutil.rmtree(partial, ignore_errors=True)
            if isinstance(error, ValueError) and "Gloo" in str(error):  # a lost process, not a disk
                raise
            cause = str(error).split(" [")[0]
            raise FitError(
                f"{self._folder}: cannot save a checkpoint ({cause}). The previous one is intact: "
                "free some space or make the folder writable, then run the same command again"
            ) from None

    def restore(self) -> FitState | None:
        """The newest whole checkpoint, on the present devices."""
        found = from_leader(self._newest_whole)
        if found is None:
            return None
        name, shapes = found
        layout = self._layout
        # Not strict: the padding of an uneven split differs with the number of devices.
        how: dict[str, Any] = {
            field: ocp.ArrayRestoreArgs(
                sharding=layout.sharding(2),
                global_shape=(*shape, *layout.padded_shape),
                strict=False,
            )
            for field, shape in shapes.items()
        }
        how["host"] = ocp.RestoreArgs(restore_type=np.ndarray)
        tree = self._orbax.restore(self._folder / name / "orbax", restore_args=how)
        return _unpack(tree.pop("host"), tree)

    def _numbered(self) -> list[Path]:
        return [self._folder / f"{number:06d}" for number in self._run.checkpoint_numbers()]

    def _clear(self, partial: Path) -> None:
        if partial.exists():
            shutil.rmtree(partial)
        partial.mkdir(parents=True)

    def _commit(self, partial: Path, shapes: dict[str, Any]) -> None:
        for path in partial.rglob("*"):
            flush(path)
        manifest = {
            "format_version": FORMAT_VERSION,
            "fields": shapes,
            "files": _checksums(partial),
        }
        write_text(partial / MANIFEST, json.dumps(manifest | {"check": _check(manifest)}))
        earlier = self._numbered()
        partial.rename(self._folder / f"{int(earlier[-1].name) + 1 if earlier else 0:06d}")
        flush(self._folder)
        for old in earlier[: 1 - KEPT]:
            shutil.rmtree(old, ignore_errors=True)

    def _newest_whole(self) -> tuple[str, dict[str, Any]] | None:
        for folder in reversed(self._numbered()):
            try:
                manifest = json.loads((folder / MANIFEST).read_bytes())
                check = manifest.pop("check")
                whole = check == _check(manifest) and manifest["files"] == _checksums(folder)
            except PermissionError:
                raise InputError(f"{folder}: no permission to read this checkpoint") from None
            except (FileNotFoundError, ValueError, KeyError, AttributeError, TypeError):
                whole = False
            if whole and manifest["format_version"] != FORMAT_VERSION:
                raise InputError(f"{folder}: this checkpoint needs a later release of hpcfit")
            if whole:
                return folder.name, manifest["fields"]
            log.warning("The checkpoint %s is damaged; falling back to the one before.", folder)
            aside = folder.with_name(f"{folder.name}-damaged")
            shutil.rmtree(aside, ignore_errors=True)
            folder.rename(aside)
        return None


def _check(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _checksums(folder: Path) -> dict[str, int]:
    def checksum(path: Path) -> int:
        value = 0
        with path.open("rb") as file:
            while block := file.read(2**22):
                value = zlib.crc32(block, value)
        return value

    files = (path for path in (folder / "orbax").rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): checksum(path) for path in files}


def _pack(state: FitState) -> np.ndarray:
    """The host's part as one array of bytes: Orbax spends milliseconds on each that it saves."""
    notes = {"choices": dataclasses.asdict(state.choices)}
    notes |= {name: getattr(state, name) for name in ("stage", "loss", "history")}
    groups = {"members": vars(state.members), "work": state.work, "kept": state.kept}
    groups |= {"rival": vars(state.rival)} if state.rival else {}
    arrays = {f"{group}.{name}": x for group, named in groups.items() for name, x in named.items()}
    buffer = io.BytesIO()
    np.savez(buffer, notes=np.frombuffer(json.dumps(notes).encode(), np.uint8), **arrays)
    return np.frombuffer(buffer.getvalue(), np.uint8)


def _unpack(host: np.ndarray, fields: dict[str, jax.Array]) -> FitState:
    groups: dict[str, dict[str, Any]] = {"members": {}, "work": {}, "kept": {}, "rival": {}}
    with np.load(io.BytesIO(host.tobytes()), allow_pickle=False) as arrays:
        notes = json.loads(arrays["notes"].tobytes())
        for key in arrays.keys() - {"notes"}:
            group, name = key.split(".")
            groups[group][name] = arrays[key][()]
    return FitState(
        choices=Choices(**notes.pop("choices")),
        members=Members(**groups["members"]),
        rival=Members(**groups["rival"]) if groups["rival"] else None,
        work=groups["work"],
        kept=groups["kept"],
        fields=fields,
        **notes,
    )
