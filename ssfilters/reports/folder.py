"""The output folder: names that stay inside it, and files that appear whole or not at all."""

from __future__ import annotations

import errno
import os
import re
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path


def safe_name(text: str, taken: Collection[str] = ()) -> str:
    """A short piece of a file name, made from any text, that differs from those already taken.

    It holds no separator or leading dot, and case alone does not count as a difference, because
    it does not on Windows and macOS.
    """
    stem = re.sub(r"[^\w-]+", "_", text).encode()[:80].decode(errors="ignore")
    stem = stem.strip("_-") or "series"
    used = {name.casefold() for name in taken}
    name, count = stem, 1
    while name.casefold() in used:
        count += 1
        name = f"{stem}_{count}"
    return name


def check_folder(folder: Path) -> None:
    """Raise `OSError` now, before a long computation, if the folder could not be written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(
            f"cannot write to {folder}: {error.strerror}; choose another --out"
        ) from error


def write_files(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """Write every file or, if one cannot be written, leave the folder's files as they were.

    Args:
        folder: Is created if need be.
        contents: The bytes of each file, by its bare name.

    Returns:
        The paths written.
    """
    for name in contents:
        if Path(name).name != name or name in ("", ".."):
            raise ValueError(f"{name!r} is not the bare name of a file")
        if (folder / name).is_dir():
            raise IsADirectoryError(errno.EISDIR, "a folder is in the way", str(folder / name))
    folder.mkdir(parents=True, exist_ok=True)
    # Writing can fail halfway and renaming hardly can, so all are written before any is renamed.
    with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as staging:
        for name, content in contents.items():
            Path(staging, name).write_bytes(content)
        for name in contents:
            os.replace(Path(staging, name), folder / name)
    return [folder / name for name in contents]
