"""Reading an `.npz` file so that damage cannot pass."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np


def read(file: Path | IO[bytes]) -> dict[str, np.ndarray]:
    """Return every array. `numpy.load` may skip the checksum of one whose shape is damaged."""
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                if member.read(1):
                    raise ValueError(f"{name} is longer than its shape")
            arrays[name.removesuffix(".npy")] = array
    return arrays


def checksums(file: IO[bytes]) -> list[int] | None:
    """Return the arrays' stored checksums without reading the arrays, or None if it is damaged."""
    try:
        with zipfile.ZipFile(file) as archive:
            return [member.CRC for member in archive.infolist()]
    except Exception:  # zipfile has a dozen kinds for a damaged file
        return None
