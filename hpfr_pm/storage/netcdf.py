"""The NetCDF file around a posterior: groups of arrays, a record in JSON, and a checksum.

The record is an attribute of the root group. The checksum follows the NetCDF data, as a last line
that other readers pass over. So a damaged file is refused before the HDF5 library parses any of it.
"""

import hashlib
import io
import json
import re
from numbers import Real
from typing import Any

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.storage.envelope import VERSION

#: The first bytes of every HDF5 file, and so of NetCDF 4.
MAGIC = b"\x89HDF\r\n\x1a\n"
#: The attribute that holds the record.
_RECORD = "hpfr_pm"
_TRAILER = b'\n{"format": "hpfr_pm.posterior", "version": %d, "sha256": "%s"}\n'
_TRAILER_FIELDS = re.compile(
    rb'\n\{"format": "hpfr_pm\.posterior", "version": ([1-9]\d{0,8}), "sha256": "(\w{64})"\}\n\Z'
)
#: The trailer is shorter than this.
TRAILER_ROOM = 256
_AGAIN = "Copy it again from its source, or save the posterior again."


def seal(groups: dict[str, Any], record: Any, least: int = 0) -> bytes:
    """Return the file's content. The record is padded with spaces to at least this size."""
    import xarray

    text = json.dumps(record, allow_nan=False, separators=(",", ":")).ljust(least)
    buffer = io.BytesIO()
    xarray.Dataset(attrs={_RECORD: text}).to_netcdf(buffer, engine="h5netcdf")
    for name, group in groups.items():
        _storable(group).to_netcdf(buffer, mode="a", group=name, engine="h5netcdf")
    body = buffer.getvalue()
    return body + _TRAILER % (VERSION, _checksum(body))


def _storable(group: Any) -> Any:
    """Leave out what NetCDF cannot hold: a sampler's warning objects, and nested attributes."""
    objects = [
        name
        for name, array in group.data_vars.items()
        if array.dtype == object and not all(isinstance(x, str) for x in array.to_numpy().flat)
    ]
    result = group.drop_vars(objects).drop_encoding()
    result.attrs = {key: value for key, value in group.attrs.items() if _is_plain(value)}
    return result


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return len(value) > 1 and all(isinstance(item, str) for item in value)
    return isinstance(value, str | Real) and not isinstance(value, bool | np.bool_)


def _checksum(body: Any) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def trailer(end: bytes) -> tuple[int, bytes]:
    """Return the trailer's length and its checksum, from a file's last bytes."""
    found = _TRAILER_FIELDS.search(end)
    if found is None:
        raise DataError(
            "It is NetCDF, but not as Posterior.save wrote it: it is cut off, was edited, or comes "
            f"from elsewhere. {_AGAIN} For plain draws, use "
            "model.posterior(arviz.from_netcdf(path))."
        )
    if int(found[1]) > VERSION:
        raise DataError(
            f"It has format version {int(found[1])}, from a newer hpfr_pm; this one reads up to "
            f"version {VERSION}. Upgrade hpfr_pm."
        )
    return len(found[0]), found[2]


def unseal(content: bytes) -> tuple[dict[str, Any], Any]:
    """Return the groups and the record in a file's content."""
    import xarray

    length, checksum = trailer(content[-TRAILER_ROOM:])
    body = content[:-length]
    if _checksum(body) != checksum:
        raise DataError(f"It is damaged, or was edited: its checksum does not match. {_AGAIN}")
    names = _check_layout(body)
    record = json.loads(xarray.load_dataset(io.BytesIO(body), engine="h5netcdf").attrs[_RECORD])
    groups = {
        name: xarray.load_dataset(io.BytesIO(body), engine="h5netcdf", group=name).drop_encoding()
        for name in names
    }
    return groups, record


def _check_layout(body: bytes) -> list[str]:
    """Return the groups' names, if the file holds only groups of plain arrays.

    HDF5 can also point into other files, call a filter's plug-in, or declare arrays far larger than
    itself. `seal` does none of that.
    """
    import h5py

    def members(group: Any, kind: type) -> list[Any]:
        _require(all(isinstance(group.get(key, getlink=True), h5py.HardLink) for key in group))
        _require(all(isinstance(member, kind) for member in group.values()))
        return list(group.values())

    with h5py.File(io.BytesIO(body), "r") as file:
        arrays = [x for group in members(file, h5py.Group) for x in members(group, h5py.Dataset)]
        for array in arrays:
            filtered = array.id.get_create_plist().get_nfilters()
            _require(not (array.is_virtual or array.external or filtered))
        # A dimension without labels is declared as an array of zeros, and takes no room. Such
        # arrays are never larger, in all, than the ones that use them.
        _require(sum(array.nbytes for array in arrays) <= 2 * len(body))
        return list(file)


def _require(condition: bool) -> None:
    if not condition:
        raise DataError(
            "It holds links, filters or arrays that Posterior.save never writes. " + _AGAIN
        )
