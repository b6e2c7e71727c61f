"""Published sum rates against B, from the notebook that the paper's authors released (wuminghui123/D3L-HB)."""

from collections.abc import Mapping
from typing import Any

CURVES = {
    "paper network (published)": {
        1: 4.68,
        3: 6.06,
        5: 7.23,
        8: 9.96,
        16: 10.75,
        24: 11.33,
        32: 11.52,
        48: 11.30,
        64: 11.65,
    },
    "SW-OMP + Lloyd-Max + PCA-HB (published)": {20: 3.17, 30: 5.82, 40: 7.69, 50: 8.06, 60: 8.29, 70: 8.42},
}

_SYSTEM = {
    "duplex": "fdd",
    "array": [8, 8],
    "subcarriers": 32,
    "users": 2,
    "pilots": 8,
    "snr_db": 10,
    "phase_bits": None,
}
_CHANNEL = {"model": "sparse", "paths": 2, "max_delay": None}


def is_reference(condition: Mapping[str, Any]) -> bool:
    """Return whether a test condition is the one of the published curves, at any B."""
    return condition["channel"] == _CHANNEL and all(condition["system"][key] == value for key, value in _SYSTEM.items())
