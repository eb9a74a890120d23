"""Names that become keys in an HDF5 file, or names of files in a Zarr store."""

import hashlib
import re
import sys
import unicodedata
from collections.abc import Iterable
from urllib.parse import quote

from droprobust._messages import InputError

# File systems allow 255, and we add suffixes.
MAX_BYTES = 220
WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def _forbidden() -> str:
    return "/\\\0" + (':*?"<>|' + "".join(map(chr, range(32))) if sys.platform == "win32" else "")


def _as_the_system_sees(name: object) -> object:
    ignores_case = sys.platform in {"win32", "darwin"} and isinstance(name, str)
    return unicodedata.normalize("NFD", str(name)).casefold() if ignores_case else name


def _is_reserved(name: str) -> bool:
    if sys.platform == "win32" and (WINDOWS_DEVICE.match(name) or name.endswith((".", " "))):
        return True
    return _as_the_system_sees(name) in {"", "_index", "zarr.json"} or name.startswith((".", "__"))


def as_keys(labels: Iterable[object], index_name: object = None) -> list[str]:
    """Turn labels into distinct column names that HDF5 and Zarr can both store beside the index."""
    keys, taken, forbidden = [], {_as_the_system_sees(index_name)}, _forbidden()
    for label in labels:
        base = "".join(quote(char, safe="") if char in forbidden else char for char in str(label))
        if _is_reserved(base):
            base = f"({base})"
        if len(encoded := base.encode(errors="replace")) > MAX_BYTES + 30:
            base = f"{encoded[:MAX_BYTES].decode(errors='ignore')}~{hashlib.sha256(encoded).hexdigest()[:8]}"
        key, repeat = base, 0
        while _as_the_system_sees(key) in taken:
            repeat += 1
            key = f"{base}-{repeat}"
        taken.add(_as_the_system_sees(key))
        keys.append(key)
    return keys


def require_key(key: object, others: Iterable[str]) -> str:
    """Check the name of an analysis, which is to stand beside ``others``."""
    if not isinstance(key, str) or as_keys([key]) != [key] or len(key.encode(errors="replace")) > MAX_BYTES:
        raise InputError(
            "`key_added` must be text that a file can use as a name: no slashes, no leading '.' or '__', "
            f"and at most {MAX_BYTES} bytes; not {key!r}."
        )
    for other in others:
        if other != key and _as_the_system_sees(other) == _as_the_system_sees(key):
            raise InputError(
                f"This system's files cannot tell `key_added={key!r}` from `uns[{other!r}]`. Choose another."
            )
    return key
