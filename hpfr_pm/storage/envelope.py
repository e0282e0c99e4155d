"""The file around a record: its mark, version and checksum, and writing it in one step."""

import errno
import hashlib
import json
import os
import re
import shutil
import stat
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hpfr_pm.errors import DataError

#: The version of the format that is written. Every earlier one is read.
VERSION = 3
#: A file's first bytes.
_MARK = b'{"format": "hpfr_pm.fit", "version": '
_VERSION_FIELD = re.compile(re.escape(_MARK) + rb"(\d{1,9}),")
#: What follows the version, up to the record.
_OTHER_FIELDS = re.compile(rb' "bytes": (\d{1,15}), "sha256": "([0-9a-f]{64})", "fit": ')
#: The head is shorter than this, and so is any white space that an editor adds at the end.
_MARGIN = 256
_AGAIN = "Copy it again from its source, or save the fit again."


class Head(NamedTuple):
    """What a file's first bytes say of its record."""

    version: int
    start: int
    size: int
    checksum: bytes


def as_path(path: Any) -> Path:
    """Check a file's name."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f'Give the path of a file, such as "fit.json", not {type(path).__name__}.')
    return Path(path).expanduser()


def seal(record: Any, least: int = 0) -> bytes:
    """Return the file's content: one JSON object, padded with spaces to at least this size."""
    body = json.dumps(record, allow_nan=False, separators=(",", ":")).encode().ljust(least)
    fields = b'%d, "bytes": %d, "sha256": "%s", "fit": ' % (VERSION, len(body), _checksum(body))
    return _MARK + fields + body + b"}"


def unseal(content: bytes) -> tuple[int, Any]:
    """Return the version and the record in a file's content."""
    head = _head(content)
    end = head.start + head.size
    body = content[head.start : end]
    if len(content) <= end:
        raise DataError(f"It is cut off: {len(content)} of {end + 1} bytes. {_AGAIN}")
    if content[end:].rstrip() != b"}" or _checksum(body) != head.checksum:
        raise DataError(f"It is damaged, or was edited: its checksum does not match. {_AGAIN}")
    return head.version, json.loads(body)


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _head(content: bytes) -> Head:
    if not _MARK.startswith(content[: len(_MARK)]):
        raise DataError("It is not a saved fit. hp.load reads only the files that fit.save writes.")
    first = _VERSION_FIELD.match(content)
    version = int(first[1]) if first else 0
    if version > VERSION:
        raise DataError(
            f"It has format version {version}, from a newer hpfr_pm; this one reads up to "
            f"version {VERSION}. Upgrade hpfr_pm."
        )
    others = _OTHER_FIELDS.match(content, first.end()) if first else None
    if others is None or version == 0:
        raise DataError(f"It is empty, cut off or damaged in its first bytes. {_AGAIN}")
    return Head(version, start=others.end(), size=int(others[1]), checksum=others[2])


def read(path: Path) -> bytes:
    """Read a file, but only the first bytes of one that is foreign."""
    if path.exists() and not path.is_file():
        raise DataError("It is not a file. Give the path that was passed to fit.save.")
    with path.open("rb") as file:
        head = _head(file.read(_MARGIN))
        file.seek(0)
        return file.read(min(head.start + head.size + _MARGIN, os.fstat(file.fileno()).st_size))


def check_writable(path: Path) -> None:
    """Refuse a path that is no file in an existing folder, or is a read-only file."""
    target = path.resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise DataError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    # A rename asks only for the folder's permission, so it would replace a read-only file.
    if target.exists() and _is_read_only(target):
        reason = "The file is read-only, so it was kept. Make it writable, or use another name"
        raise PermissionError(errno.EACCES, reason, str(path))


def write(path: Path, content: bytes) -> None:
    """Put the content in place whole, or leave what was there.

    It goes to a draft in the same folder, which then takes the file's name in one step.
    """
    check_writable(path)
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():  # A file that was private stays so.
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:  # Its message names the draft, of which the user knows nothing.
        reason = (
            f"{error.strerror or error}. Nothing was saved, and any old file was kept. Saving "
            "needs room, and permission to make a file in the folder"
        )
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _is_read_only(path: Path) -> bool:
    """Say whether a file is closed to this user, or is marked so that even root should leave it."""
    anyone = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
    return not (os.access(path, os.W_OK) and path.stat().st_mode & anyone)
