"""The file around a record: its mark, version and checksum, and writing it in one step."""

import hashlib
import json
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

from hpfr_pm.errors import DataError

VERSION = 2
_MARK = b'{"format": "hpfr_pm.fit", "version": '
_VERSION = re.compile(re.escape(_MARK) + rb"(\d{1,9}),")
_HEAD = re.compile(rb' "bytes": (\d{1,15}), "sha256": "([0-9a-f]{64})", "fit": ')
_AGAIN = "Copy it again from its source, or save the fit again."


def as_path(path: Any) -> Path:
    """Check a file's name."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f'Give the path of a file, such as "fit.json", not {type(path).__name__}.')
    return Path(path).expanduser()


def seal(record: Any, least: int = 0) -> bytes:
    """Return the file's content: one JSON object, padded with spaces to at least this size."""
    body = json.dumps(record, allow_nan=False, separators=(",", ":")).encode().ljust(least)
    digest = hashlib.sha256(body).hexdigest().encode()
    head = b'%d, "bytes": %d, "sha256": "%s", "fit": ' % (VERSION, len(body), digest)
    return _MARK + head + body + b"}"


def unseal(content: bytes) -> tuple[int, Any]:
    """Return the version and the record in a file's content."""
    version, start, size, digest = _head(content)
    body, end = content[start : start + size], content[start + size :]
    if not end:
        raise DataError(f"It is cut off: {len(content)} of {start + size + 1} bytes. {_AGAIN}")
    if end.rstrip() != b"}" or hashlib.sha256(body).hexdigest().encode() != digest:
        raise DataError(f"It is damaged, or was edited: its checksum does not match. {_AGAIN}")
    return version, json.loads(body)


def _head(content: bytes) -> tuple[int, int, int, bytes]:
    if not _MARK.startswith(content[: len(_MARK)]):
        raise DataError("It is not a saved fit. hp.load reads only the files that fit.save writes.")
    version = _VERSION.match(content)
    if version and int(version[1]) > VERSION:
        raise DataError(
            f"It has format version {int(version[1])}, from a newer hpfr_pm; this one reads up to "
            f"version {VERSION}. Upgrade hpfr_pm."
        )
    head = _HEAD.match(content, version.end()) if version and int(version[1]) else None
    if version is None or head is None:
        raise DataError(f"It is empty, cut off or damaged in its first bytes. {_AGAIN}")
    return int(version[1]), head.end(), int(head[1]), head[2]


def read(path: Path) -> bytes:
    """Read a file, but only the first bytes of one that is foreign."""
    if path.exists() and not path.is_file():
        raise DataError("It is not a file. Give the path that was passed to fit.save.")
    with path.open("rb") as file:
        _, start, size, _ = _head(file.read(256))
        file.seek(0)
        return file.read(min(start + size + 256, os.fstat(file.fileno()).st_size))


def write(path: Path, content: bytes) -> None:
    """Put the content in place whole, or leave what was there."""
    path = path.resolve()
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise DataError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():  # a file that was private stays so
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
