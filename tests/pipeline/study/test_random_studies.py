"""Files, profiles, variants, stages and flags put together at random: each value takes effect or is reported."""

import json
import random
import re
from typing import NamedTuple

import pytest

from hbf import InputError
from pipeline.study.lineage import Branch
from pipeline.study.load import load_file

KEYS = ("system.feedback_bits", "system.pilots", "training.epochs", "training.batch_size", "channel.paths")
VARIANTS = ("a", "b.1")
BASE, OWN, PROFILE, FLAG = range(4)
STUDIES = 300


class Write(NamedTuple):
    """Each has a value of its own, so a training that has the value has it from here."""

    key: str
    value: int
    layer: int
    variant: str | None
    form: str

    @property
    def rank(self):
        return self.layer, self.variant is not None, self.form in ("grid", "whole grid", "search")

    def as_change(self):
        section, field = self.key.split(".")
        return {
            "dotted": (self.key, self.value),
            "section": (section, {field: self.value}),
            "grid": (f"grid.{self.key}", [self.value]),
            "whole grid": ("grid", {self.key: [self.value]}),
            "search": (f"search.space.{self.key}", {"values": [self.value]}),
        }[self.form]


def compose(folder, seed):
    """Write two files. Return the flags, what was written, and what the stage sets."""
    draw = random.Random(seed)
    files = [{"variants": {name: {} for name in VARIANTS}}, {"extends": "base.yaml", "profiles": {"p": {}}}]
    flags, writes = [], []
    for value in range(301, 301 + draw.randint(2, 7)):
        layer = draw.choice([BASE, BASE, OWN, OWN, PROFILE, FLAG + len(flags)])
        variant = draw.choice([None, None, *VARIANTS])
        key = draw.choice(KEYS)
        forms = ["section", "section", "whole grid"]
        if variant or layer > OWN:
            forms += ["dotted", "dotted", "dotted", "grid", *["search"] * key.startswith("training")]
        write = Write(key, value, layer, variant, draw.choice(forms))
        name, content = write.as_change()
        if layer > OWN:
            name = f"variants.{variant}.{name}" if variant else name
            holder = files[OWN]["profiles"]["p"] if layer == PROFILE else {}
        else:
            holder = files[layer].setdefault("variants", {}).setdefault(variant, {}) if variant else files[layer]
        if name not in holder:
            holder[name] = content
        elif write.form in ("section", "whole grid") and not holder[name].keys() & content.keys():
            holder[name] |= content
        else:
            continue
        flags += [f"{name}={json.dumps(content)}"] * (layer >= FLAG)
        writes.append(write)
    staged = Write(draw.choice(KEYS), 400, OWN, None, draw.choice(["dotted", "section"]))
    files[OWN]["stages"] = [{"name": "s", "from": "scratch", "set": dict([staged.as_change()])}] * draw.randint(0, 1)
    for name, content in zip(("base.yaml", "own.yaml"), files, strict=True):
        (folder / name).write_text(json.dumps(content, indent=1))
    return flags, writes, staged


def place_of(write, folder, flags):
    if write.layer >= FLAG:
        return f"--set {flags[write.layer - FLAG]}"
    path = folder / ("base.yaml" if write.layer == BASE else "own.yaml")
    lines = path.read_text().splitlines()
    line = next(number for number, text in enumerate(lines, 1) if str(write.value) in text)
    return f"{path}:{line - {'grid': 1, 'whole grid': 1, 'search': 2}.get(write.form, 0)}"


def is_reported(write, place, warnings):
    """As the subject of a warning, or among what a section drops."""
    key = rf"[\w.]*{re.escape(write.key)}"
    pattern = rf"^{re.escape(place)}: {key}|{key} \({re.escape(place)}\)(?=[,.] (To keep|[\w.]+ \())"
    return any(re.search(pattern, warning) for warning in warnings)


@pytest.mark.slow
def test_each_written_value_takes_effect_or_is_reported(tmp_path):
    outcomes = []
    for seed in range(STUDIES):
        flags, writes, staged = compose(tmp_path, seed)
        try:
            loaded = load_file(str(tmp_path / "own.yaml"), flags, "p", check=False)
        except InputError as error:
            assert re.match(r"--set .* varies this key", str(error)), seed  # noqa: PT017
            continue
        roots = Branch.roots(loaded.study)
        if any(root.cell.keys() & root.study.space.keys() for root in roots):
            continue  # which the checks refuse
        warnings = [warning for warning in loaded.warnings() if "runs the same jobs" not in warning]
        missed, running, superseded = set(), set(), set()
        for root in roots:
            tuned = {key: dimension.values[0] for key, dimension in root.study.space.items()}
            for key in KEYS:
                rivals = [write for write in writes if write.key == key and write.variant in (None, root.variant)]
                for write in rivals:
                    value = root.setup(tuned).value(key)
                    if value == write.value:
                        running.add(write)
                        lost_in_stage = any(child.setup(tuned).value(key) != value for child in root.children)
                        missed |= {write} if lost_in_stage and key != staged.key else set()
                    elif any(other.layer > write.layer for other in rivals):
                        superseded.add(write)
                    elif write.rank == max(other.rank for other in rivals):
                        missed.add(write)
                    elif "grid" in write.form:  # a variant's own grid may have dropped it
                        superseded.add(write)
        ignored = missed | (set(writes) - running - superseded)
        for write in ignored:
            assert is_reported(write, place_of(write, tmp_path, flags), warnings), (seed, write, warnings)
        if not ignored and not superseded:
            assert warnings == [], seed
        outcomes.append(bool(ignored))
    assert min(outcomes.count(True), outcomes.count(False)) > STUDIES / 5
