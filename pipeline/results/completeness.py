"""Whether a study is complete."""

from collections.abc import Mapping

from pipeline.storage.records import Entry, Manifest, Record


def unfinished(manifest: Manifest, records: Mapping[str, Record]) -> list[tuple[Entry, Record]]:
    """Return the jobs that keep a study from being complete. A diverged trial does only if no trial of its cell won."""
    cells_with_a_model = [entry.cell for entry in manifest.entries if entry.model]
    found = []
    for entry in manifest.entries:
        record = records.get(entry.key)
        if record is None or record.status == "complete":
            continue
        if record.status == "failed" or entry.trial is None or entry.cell not in cells_with_a_model:
            found.append((entry, record))
    return found
