"""These recipes turn a file into a plain .npz for `hbf import`. Copy one to read a format of your own.

Run: python examples/to_npz.py insite|qd-channel|csinet FILE... OUT.npz
"""

import sys
from pathlib import Path

import numpy as np
import scipy.io


def path_list(users: list[np.ndarray], fields: str) -> dict[str, np.ndarray]:
    """Return `[users, paths]` for each field, padded with NaN, from a `[paths, fields]` matrix for each user."""
    names = fields.split()
    table = np.full((len(users), max(map(len, users)), len(names)), np.nan)
    for rows, paths in zip(table, users, strict=True):
        rows[: len(paths)] = np.reshape(paths, (-1, len(names)))
    return {name: table[..., at] for at, name in enumerate(names)}


def insite(files: list[Path]) -> dict[str, np.ndarray]:
    """Read Wireless InSite's paths.p2m: a line `receiver paths`, then the paths among lines of up to three words."""
    users: list[list[list[str]]] = []
    for file in files:
        for line in file.read_text().splitlines():
            cells = line.partition("#")[0].split()
            if len(cells) == 2:
                users.append([])
            elif len(cells) > 3:
                start = 2 if len(cells) == 9 else 1  # after the path's number, and perhaps its interactions
                users[-1].append(cells[start : start + 3] + cells[-2:])
    return path_list([np.array(paths, float) for paths in users], "power phase delay zenith azimuth")


def qd_channel(files: list[Path]) -> dict[str, np.ndarray]:
    """Read qd-channel's TxNRxM.txt: for each time a count of paths and, unless it is 0, a line for each field."""
    users = []
    for file in files:
        lines = [np.array(line.strip(",").split(","), float) for line in file.read_text().split()]
        users += qd_blocks(lines, 7) or qd_blocks(lines, 5) or sys.exit(f"{file} is not in blocks of 7 or 5 lines")
    return path_list(users, "delay power phase zenith azimuth")


def qd_blocks(lines: list[np.ndarray], fields: int) -> list[np.ndarray] | None:
    """Return each block's first five fields, or None if blocks do not have `fields` lines. Arrivals come last."""
    users = []
    at = 0
    while at < len(lines):
        count = lines[at][0]
        block = lines[at + 1 : at + 1 + fields] if count else []
        if len(lines[at]) > 1 or (count and [len(line) for line in block] != [count] * fields):
            return None
        users.append(np.transpose(block[:5]))
        at += 1 + len(block)
    return users


def csinet(files: list[Path]) -> dict[str, np.ndarray]:
    """Read CsiNet's HT: `[users, 2, angle, delay]` with square images, perhaps flattened, and 0.5 added."""
    stored = np.concatenate(
        [np.load(file) if file.suffix == ".npy" else scipy.io.loadmat(file)["HT"] for file in files]
    )
    side = round((stored[0].size / 2) ** 0.5)
    parts = stored.reshape(-1, 2, side, side) - 0.5
    angle_delay = parts[:, 0] + 1j * parts[:, 1]
    return {"h": np.fft.fft(np.fft.ifft(angle_delay, axis=1), axis=2).swapaxes(1, 2)}  # [user, subcarrier, antenna]


if __name__ == "__main__":
    recipes = {"insite": insite, "qd-channel": qd_channel, "csinet": csinet}
    if len(sys.argv) < 4 or sys.argv[1] not in recipes:
        sys.exit(__doc__)
    arrays = recipes[sys.argv[1]]([Path(name) for name in sys.argv[2:-1]])
    with Path(sys.argv[-1]).open("xb") as out:  # never over an existing file
        np.savez(out, allow_pickle=False, **arrays)
