"""This module tells whether a study is complete."""

from collections.abc import Mapping

from pipeline.results.searches import search_name, searches_of
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record


def unfinished(manifest: Manifest, records: Mapping[str, Record]) -> list[tuple[Entry, Record]]:
    """Return the jobs that keep a study from being complete. A diverged trial does only if its search has no winner."""
    searches_with_winner = {search.name for search in searches_of(manifest, records) if search.winner}
    found = []
    for entry in manifest.entries:
        record = records.get(entry.key)
        if record is None or record.status == "complete":
            continue
        is_outcome_of_search = (
            record.status != "failed"
            and entry.trial is not None
            and search_name(entry, manifest) in searches_with_winner
        )
        if not is_outcome_of_search:
            found.append((entry, record))
    return found
