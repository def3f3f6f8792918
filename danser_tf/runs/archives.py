"""Reading an `.npz` file so that damage cannot pass."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np


def read(file: Path | IO[bytes]) -> dict[str, np.ndarray]:
    """Return every array. `numpy.load` may skip the checksum of one whose shape is damaged."""
    with zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        return {name: member(archive, name) for name in names}


def member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Return one array of an open file."""
    with archive.open(f"{name}.npy") as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):
            raise ValueError(f"{name}.npy is longer than its shape")
    return array


def checksums(file: IO[bytes]) -> list[int] | None:
    """Return the arrays' stored checksums without reading the arrays, or None if it is damaged."""
    try:
        with zipfile.ZipFile(file) as archive:
            return [member.CRC for member in archive.infolist()]
    except Exception:  # zipfile has a dozen kinds for a damaged file
        return None
