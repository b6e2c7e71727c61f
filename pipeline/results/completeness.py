"""Whether a study is complete."""

from collections.abc import Mapping

from pipeline.results.searches import search_name, searches_of
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record


def unfinished(manifest: Manifest, records: Mapping[str, Record]) -> list[tuple[Entry, Record]]:
    """Return the jobs that keep a study from being complete. A diverged trial does only if its search has no winner."""
    won = {search.name for search in searches_of(manifest, records) if search.winner}
    found = []
    for entry in manifest.entries:
        record = records.get(entry.key)
        if record is None or record.status == "complete":
            continue
        if record.status == "failed" or entry.trial is None or search_name(entry, manifest) not in won:
            found.append((entry, record))
    return found
