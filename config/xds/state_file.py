"""The file in `--state-dir`: the resources from xDS servers that were live when it was written.

Each line is a JSON object. The first has the format's version and the node, each of the next has one resource
as protobuf in base64, and the last has the SHA-256 of all before it. Sources are named as in `Key`.
"""

import base64
import contextlib
import fcntl
import hashlib
import json
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from envoy.config.core.v3.base_pb2 import Node

from config.loading.kinds import Key
from config.loading.xds_types import kind_of

FORMAT_VERSION = 1
FILE_NAME = "xds-state.jsonl"
MAX_FILE_BYTES = 1 << 30


class Saved(NamedTuple):
    key: Key
    data: bytes
    expires: float | None = None  # wall clock


class UnusableStateError(Exception):
    pass


def prepare_folder(folder: Path) -> None:
    """Raises OSError."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    with _locked(folder):
        # A process that was killed as it wrote has left this behind.
        draft = _draft_in(folder)
        draft.unlink(missing_ok=True)
        draft.touch(0o600)
        draft.unlink()


def write_state(folder: Path, node: Node, resources: Sequence[Saved]) -> None:
    """Whole or not at all. Raises OSError."""
    digest, draft = hashlib.sha256(), _draft_in(folder)
    with _locked(folder) as folder_descriptor:
        try:
            draft.unlink(missing_ok=True)
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(header := _line({"format_version": FORMAT_VERSION, "node": _identity(node)}))
                digest.update(header)
                for key, data, expires in resources:
                    entry = {
                        "type": key.kind.value,
                        "name": key.name,
                        "source": key.source,
                        "expires": expires,
                    }
                    file.write(line := _line({**entry, "data": base64.b64encode(data).decode()}))
                    digest.update(line)
                file.write(_line({"sha256": digest.hexdigest()}))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(folder / FILE_NAME)
            os.fsync(folder_descriptor)
        finally:
            draft.unlink(missing_ok=True)


def read_state(folder: Path, node: Node) -> list[Saved] | None:
    """None if nothing was ever saved. Raises UnusableStateError."""
    path = folder / FILE_NAME
    try:
        if not path.exists():
            return None
        if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
            raise UnusableStateError(f"it is not a file of at most {MAX_FILE_BYTES >> 20} MiB")
        # Not the group's bits: Kubernetes sets those on a volume.
        if path.stat().st_uid not in (0, os.geteuid()) or path.stat().st_mode & stat.S_IWOTH:
            raise UnusableStateError("another user could have written it")
        lines = path.read_bytes().splitlines(keepends=True)
        header = json.loads(lines[0])
        if header["format_version"] != FORMAT_VERSION:
            raise UnusableStateError(f"its format is not version {FORMAT_VERSION}")
        if json.loads(lines[-1])["sha256"] != hashlib.sha256(b"".join(lines[:-1])).hexdigest():
            raise ValueError("wrong digest")
        if header["node"] != _identity(node):
            raise UnusableStateError("it was saved by another node")
        return list(map(_read_resource, lines[1:-1]))
    except OSError as error:
        raise UnusableStateError(f"it cannot be read: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise UnusableStateError("it is damaged") from None


def _read_resource(line: bytes) -> Saved:
    entry = json.loads(line)
    if (kind := kind_of(str(entry["type"]))) is None:
        raise ValueError("unknown type")
    expires = None if entry["expires"] is None else float(entry["expires"])
    key = Key(kind, str(entry["name"]), str(entry["source"]))
    return Saved(key, base64.b64decode(entry["data"], validate=True), expires)


def _identity(node: Node) -> dict[str, str]:
    return {"id": node.id, "cluster": node.cluster}


def _line(entry: object) -> bytes:
    return json.dumps(entry).encode() + b"\n"


def _draft_in(folder: Path) -> Path:
    return folder / f"{FILE_NAME}.draft"


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[int]:
    """A process that drains and its successor share the folder."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        # Some network file systems have no locks.
        with contextlib.suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield descriptor
    finally:
        os.close(descriptor)
