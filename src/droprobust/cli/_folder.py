"""The output folder: what an earlier run left there, and what must not be touched."""

import json
import re
from pathlib import Path

from droprobust._messages import InputError
from droprobust.cli._flags import (
    Options,
    input_paths,
)

MANIFEST = "droprobust.json"


def earlier_files(out: Path) -> list[str]:
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"--out {out} is a file. Name a folder.")
    if not (out / MANIFEST).exists():
        return []
    try:
        listed = json.loads((out / MANIFEST).read_text(encoding="utf-8"))["files"]
        return [name for name in listed if re.fullmatch(r"[\w-]+\.(tsv|png|html)", name)]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{out / MANIFEST} is not the record of a run. Move it, or choose another --out."
        ) from None


def protect_inputs(options: Options, out: Path, names: list[str]) -> None:
    targets = [out / name for name in names if (out / name).exists()]
    for path in input_paths(options):
        if out.resolve().is_relative_to(path.resolve()) or any(map(path.samefile, targets)):
            raise InputError(f"Writing to {out} would change the input {path}. Choose another --out.")
    for target in filter(Path.is_dir, targets):
        raise IsADirectoryError(f"{target} is a folder. Move it, or choose another --out.")
