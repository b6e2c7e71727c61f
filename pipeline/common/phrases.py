"""Settings in plain words, such as `1 to 8 paths` or `3-bit phases`."""

from collections.abc import Iterable, Mapping
from typing import Any

from hbf.settings.channel import PARTS
from hbf.settings.network import NETWORKS
from pipeline.common.text import short_key, show

SEARCHED = "(searched)"
"""Stands for a value that a search chose, which differs from model to model."""

_COUNTED = {
    "system.users": "user",
    "system.rf_chains": "RF chain",
    "system.pilots": "pilot",
    "system.subcarriers": "subcarrier",
    "system.feedback_bits": "feedback bit",
    "channel.paths": "path",
    "channel.clusters": "cluster",
    "channel.rays": "ray",
    "training.epochs": "epoch",
    "data.train": "training sample",
    "data.test": "test sample",
}
_PATTERNS = {
    "system.snr_db": "{} dB",
    "system.phase_bits": "{}-bit phases",
    "channel.model": "{} channels",
    "channel.path": "site {}",
    "channel.gain_spread_db": "{} dB of gain spread",
    "network.name": "{}",
    "variant": "{}",
    "training.optimizer": "{}",
    "training.recipe": "the {} recipe",
    "training.utility": "the {} utility",
    "impairments.array_phase_deg": "{}° phase errors",
    "impairments.array_gain_db": "{} dB gain errors",
    "impairments.jitter_deg": "{}° jitter",
}
_EMPTY_SECTIONS = {"impairments": "no impairments"}
_BUILT_IN_KEYS = {
    section: {key for kind in family.builtins.values() for key in kind.key_names()}
    for section, family in (("network", NETWORKS), ("channel", PARTS))
}


def is_users_key(key: str) -> bool:
    """Return whether a dotted key is a plug-in's own, whose spelling is the user's."""
    section, _, name = key.partition(".")
    return bool(name) and section in _BUILT_IN_KEYS and name not in _BUILT_IN_KEYS[section]


def key_words(key: str) -> str:
    """Return a key without its section, such as `learning rate`."""
    return short_key(key) if is_users_key(key) else short_key(key).replace("_", " ")


def phrase(key: str, value: Any) -> str:
    """Return one setting."""
    name = key_words(key)
    if value == SEARCHED:
        return f"a searched {name}"
    if key == "channel" and is_section(value) and "of" in value:
        return f"a mixture of {_amount(key, value['of'])}{_odds(value)}"
    if key == "channel" and is_section(value) and "path" in value:
        return phrase("channel.path", value["path"])
    if is_section(value):
        section = key.partition(".")[0]
        inner = ", ".join(phrase(f"{section}.{name}", item) for name, item in value.items())
        return inner or _EMPTY_SECTIONS.get(key, f"the default {name}")
    if key == "system.phase_bits" and value is None:
        return "ideal phases"
    if key == "system.rf_chains" and value is None:
        return "an RF chain for each user"
    if key == "system.connection":
        return "sub-arrays" if value == "subarray" else "full connection"
    if value is None or isinstance(value, bool):
        return name if value else f"no {name}"
    if (key, value) == ("channel.model", "file"):
        return "imported channels"
    if key == "system.duplex":
        return str(value).upper()
    if key == "system.array":
        return f"{value[0]} x {value[1]} antennas"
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
        return joined(map(show, value["values"]), "or") + _odds(value)
    return joined(_amount(key, item) for item in value) if isinstance(value, list) else show(value)


def _odds(mix: Mapping[str, Any]) -> str:
    """Return ` (1:3)` for a mix with unequal weights."""
    weights = mix.get("weights") or []
    return f" ({':'.join(map(show, weights))})" if len(set(weights)) > 1 else ""


def phrases(settings: Mapping[str, Any]) -> str:
    """Return several settings, such as `6 paths, 10 dB`."""
    return ", ".join(phrase(key, value) for key, value in settings.items())


def joined(items: Iterable[str], conjunction: str = "and") -> str:
    """Return `a, b and c`."""
    *first, last = [*items] or [""]
    return f"{', '.join(first)} {conjunction} {last}" if first else last
