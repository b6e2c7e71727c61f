"""This module tells whether a study is complete."""

from collections.abc import Mapping

from pipeline.results.searches import searches_of
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record


def unfinished(manifest: Manifest, records: Mapping[str, Record]) -> list[tuple[Entry, Record]]:
    """Return the jobs that keep a study from being complete. A diverged trial does only if its search has no winner."""
    with_winner = [search for search in searches_of(manifest, records) if search.winner]
    beaten = {trial.entry.key for search in with_winner for trial in search.trials}
    found = []
    for entry in manifest.entries:
        record = records.get(entry.key)
        if record is None or record.status == "complete":
            continue
        is_outcome_of_search = record.status != "failed" and entry.trial is not None and entry.key in beaten
        is_outcome_aside = record.status == "diverged" and entry.aside is not None
        if not (is_outcome_of_search or is_outcome_aside):
            found.append((entry, record))
    return found
