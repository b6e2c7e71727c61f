"""Everything that is derived from the records for people to read."""

from collections.abc import Mapping

from pipeline.report.page import report_files
from pipeline.results.optuna_export import optuna_database
from pipeline.results.table import result_files
from pipeline.storage.folder import Folder
from pipeline.storage.records import Manifest, Record


def write_outputs(
    folder: Folder, manifest: Manifest, records: Mapping[str, Record], *, report: bool = True
) -> dict[str, bytes]:
    """Write the results, and with `report` also the Optuna history and the report. Return the files by name."""
    files = result_files(manifest, records)
    if report and manifest.study["search"]:
        files["optuna.db"] = optuna_database(manifest, records)
    if report:
        files |= report_files(manifest, records, folder.store)
    for name, content in files.items():
        folder.store.write(name, content)
    return files
