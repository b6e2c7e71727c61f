"""Settings in plain words, such as `1 to 8 paths` or `3-bit phases`."""

from collections.abc import Iterable, Mapping
from typing import Any

from pipeline.common.text import short_key, show

SEARCHED = "(searched)"
"""Stands for a value that a search chose, which differs from model to model."""

_COUNTED = {
    "system.users": "user",
    "system.pilots": "pilot",
    "system.subcarriers": "subcarrier",
    "system.feedback_bits": "feedback bit",
    "channel.paths": "path",
    "channel.clusters": "cluster",
    "channel.rays": "ray",
    "training.epochs": "epoch",
    "data.train": "training sample",
}
_PATTERNS = {
    "system.snr_db": "{} dB",
    "system.phase_bits": "{}-bit phases",
    "channel.model": "{} channels",
    "channel.path": "site {}",
    "network.name": "{}",
    "variant": "{}",
    "training.optimizer": "{}",
    "training.recipe": "the {} recipe",
    "impairments.array_phase_deg": "{}° phase errors",
    "impairments.array_gain_db": "{} dB gain errors",
    "impairments.jitter_deg": "{}° jitter",
}
_EMPTY_SECTIONS = {"impairments": "no impairments"}


def phrase(key: str, value: Any) -> str:
    """Return one setting."""
    name = short_key(key).replace("_", " ")
    if value == SEARCHED:
        return f"a searched {name}"
    if is_section(value):
        section = key.partition(".")[0]
        inner = ", ".join(phrase(f"{section}.{name}", item) for name, item in value.items())
        return inner or _EMPTY_SECTIONS.get(key, f"the default {name}")
    if key == "system.phase_bits" and value is None:
        return "ideal phases"
    if value is None or isinstance(value, bool):
        return name if value else f"no {name}"
    if (key, value) == ("channel.model", "file"):
        return "imported channels"
    if key == "network":
        return str(value)
    if key == "system.duplex":
        return str(value).upper()
    if key == "system.array":
        return f"{value[0]} x {value[1]} antennas"
    if key in ("network.name", "channel.model"):
        value = str(value).rpartition(":")[2]  # a plug-in goes by its class
    if key == "channel.path":
        value = str(value).rpartition("/")[2]
    if key in _COUNTED:
        return f"{_amount(key, value)} {_COUNTED[key]}{'' if value == 1 else 's'}"
    return _PATTERNS[key].format(_amount(key, value)) if key in _PATTERNS else f"{name} {_amount(key, value)}"


def is_section(value: Any) -> bool:
    """Return whether a value is a mapping of settings, and not a mix."""
    return isinstance(value, Mapping) and not ({"min", "values"} & value.keys())


def _amount(key: str, value: Any) -> str:
    """Return a number, a mix or a list."""
    if is_section(value):
        return phrase(key, value)
    if isinstance(value, Mapping) and "min" in value:
        return f"{show(value['min'])} to {show(value['max'])}"
    if isinstance(value, Mapping):
        weights = value.get("weights") or []
        odds = f" ({':'.join(map(show, weights))})" if len(set(weights)) > 1 else ""
        return joined(map(show, value["values"]), "or") + odds
    return joined(_amount(key, item) for item in value) if isinstance(value, list) else show(value)


def phrases(settings: Mapping[str, Any]) -> str:
    """Return several settings, such as `6 paths, 10 dB`."""
    return ", ".join(phrase(key, value) for key, value in settings.items())


def joined(items: Iterable[str], conjunction: str = "and") -> str:
    """Return `a, b and c`."""
    *first, last = [*items] or [""]
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def capitalized(text: str) -> str:
    """Return `text` with a capital first letter, and the rest as it is."""
    return text[:1].upper() + text[1:]
