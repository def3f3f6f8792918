"""Reading an `.npz` file so that damage cannot pass."""

import zipfile
from pathlib import Path

import numpy as np


def read(path: Path) -> dict[str, np.ndarray]:
    """Every array. `numpy.load` would skip the checksum of one whose damaged shape is too small."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                if member.read(1):
                    raise ValueError(f"{name} is longer than its shape")
            arrays[name.removesuffix(".npy")] = array
    return arrays
