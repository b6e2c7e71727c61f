"""All that is known about the formats of earlier releases: how they read today, and what of them has to run again.

Settings that came later need nothing here, since `pipeline.results.settings` gives them their defaults.
"""

import re
from collections.abc import Iterator, Mapping

from pipeline.common.text import differing_keys, digest, grouped, listed
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import PRETRAIN, Entry, Manifest, Values
from pipeline.storage.records import Advantage, Inputs, Record

CLOCK_SKEW_SECONDS = 5
"""The clocks of two nodes may differ by this much. Starting a new run takes longer."""

_SUBSPACES = "network.subspaces"


def entries_of(manifest: Manifest, records: Mapping[str, Record]) -> list[Entry]:
    """Return the entries of a manifest as the present format has them."""
    entries = manifest.entries
    if manifest.format < 2:
        entries = _with_cells_and_origins(manifest, records)
    if manifest.format < 4:
        entries = [_in_format_4(entry, records.get(entry.model or entry.key)) for entry in entries]
    return entries


def _with_cells_and_origins(manifest: Manifest, records: Mapping[str, Record]) -> list[Entry]:
    """Format 1 has only a model's own values of the grids. Those of the trainings before it tell the rest."""
    trainings = {entry.key: entry for entry in manifest.entries if entry.kind == "train"}
    grid = manifest.study.as_written().get("grid", {})

    def line_of(entry: Entry) -> list[Entry]:
        """Return the trainings that lead to an entry's model, the first one first."""
        record = records.get(entry.model or entry.key)
        parent = record and trainings.get(record.job.parent or "")
        return [*line_of(parent), entry] if parent else [entry]

    def earlier_axes(entry: Entry) -> dict[str, Values]:
        return {str(earlier.stage): earlier.axes for earlier in line_of(entry)[:-1]}

    def place(entry: Entry) -> str:
        return digest([entry.method, entry.stage, entry.axes])

    alike = grouped(manifest.entries, place)
    upgraded = []
    for entry in manifest.entries:
        origin = {}
        for stage, axes in earlier_axes(entry).items():
            of_others = (earlier_axes(other).get(stage, axes) for other in alike[place(entry)])
            if keys := differing_keys(of_others):
                origin[stage] = {key: axes[key] for key in keys}
        cell = {key: value for key, value in line_of(entry)[0].axes.items() if key in grid}
        upgraded.append(entry.model_copy(update={"cell": cell, "origin": origin}))
    return upgraded


def _in_format_4(entry: Entry, training: Record | None) -> Entry:
    """Earlier formats have null for `subspaces: false`, and know only the new parts that `start_from` set."""
    if training is None or training.job.setup is None:
        return entry
    mended: dict[str, object] = {"new_parts": list(training.job.started) if entry.stage != PRETRAIN else []}
    if training.job.setup.network.name == "equivariant":
        for view in ("cell", "axes", "train"):
            values = getattr(entry, view)
            if values.get(_SUBSPACES, False) is None:
                mended[view] = values | {_SUBSPACES: False}
    return entry.model_copy(update=mended)


def advantages_of(test: Record) -> list[Advantage]:
    """Return what a tested method had beyond the pilots, the bits and the phase shifters, or may have had.

    Format 1 does not list them. A classical chain's settings tell them, and a plug-in may have read the true channels.
    """
    baseline = test.job.baseline
    if test.advantages is not None or baseline is None:
        return test.advantages or []
    found: list[Advantage] = []
    if baseline.name != "classical" or baseline.csi == "perfect":
        found.append("perfect CSI")
    elif baseline.feedback == "perfect" and test.job.setting.system.duplex == "fdd":
        found.append("unlimited feedback")
    if baseline.precoder == "digital":
        found.append("fully digital")
    return found


def lacks_counts(training: Record) -> bool:
    """Return whether it is from before format 4, whose only FLOPs are counted otherwise for built-ins and plug-ins."""
    return training.format < 4


def lacks_site_users(test: Record) -> bool:
    """Return whether it is a test on imported channels from before format 3, whose interval is too narrow."""
    return test.sum_rate is not None and test.site_users is None and test.job.setting.channel.is_imported


def notes_on_earlier_work(records: Mapping[str, Record], trainings: Mapping[str, list[Record]]) -> Iterator[str]:
    """Say where an earlier release's intervals may be too narrow. `trainings` has each model's, by its name."""
    if any(map(lacks_site_users, records.values())):
        yield (
            "An earlier release tested on the imported channels, with intervals that leave out their users, so nothing "
            "is decided there. 'hbf run' does those tests again."
        )
    shared = [
        name for name, own in trainings.items() if any(item.job.repeat and not item.job.own_draws for item in own)
    ]
    if shared:
        yield (
            "An earlier release trained these models' repeats on the same channels, so their intervals may be too "
            f"narrow. --force trains them again: {listed(shared)}."
        )


def still_stands(record: Record, inputs: Inputs, folder: Folder, *, tests_plugin: bool) -> bool:
    """Return whether a record of any format can be reused for a job whose plug-ins now import `inputs.imports`.

    Before format 3, a test of a plug-in network did not check for leaks. Format 1 names neither imports nor weights.
    Its tests may be of weights that are gone, and its trainings stand unless their parent was trained after them.
    """
    if lacks_site_users(record) or (record.format < 3 and tests_plugin):
        return False
    if record.format > 1:
        return record.inputs.imports == inputs.imports
    if record.job.kind == "score":
        return False
    parent = folder.record(record.job.parent) if record.job.parent else None
    if not (parent and parent.history and record.history):
        return True
    return parent.history[-1].time < record.history[0].time + CLOCK_SKEW_SECONDS


def outputs_named_in(page: str) -> list[str]:
    """Return the files of a report from before `outputs.json`, which its captions name."""
    figures = re.findall(r"\((figures/[\w-]+)\.pdf\)</figcaption>", page)
    tables = re.findall(r'<p class="source">(tables/\w+)\.csv and \.tex</p>', page)
    names = [f"{stem}.{suffix}" for stem in figures for suffix in ("pdf", "png")]
    names += [f"{stem}.{suffix}" for stem in tables for suffix in ("csv", "tex")]
    if "tables/search" in tables:
        names.append("optuna.db")
    return names
