"""What a report is about: one study, or several as if they were one."""

from dataclasses import dataclass
from functools import cached_property

from pipeline.report.wording import Wording, put_into_words
from pipeline.results.caveats import caveats
from pipeline.results.findings import Answer
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import Record
from pipeline.storage.store import Store


@dataclass(frozen=True)
class Subject:
    """A study's records, with all that is concluded from them."""

    manifest: Manifest
    records: dict[str, Record]
    answer: Answer
    caveats: list[str]

    @classmethod
    def of(cls, manifest: Manifest, records: dict[str, Record], store: Store) -> "Subject":
        """Return the study in a folder."""
        answer = Answer.of(manifest, records, store)
        return cls(manifest, records, answer, caveats(manifest, records, answer))

    @property
    def missing(self) -> int:
        """How many of its jobs have not ended."""
        return max(0, self.manifest.planned - len(self.records))

    @cached_property
    def wording(self) -> Wording:
        """Its answer in words."""
        has_failures = any(record.status == "failed" for record in self.records.values())
        return put_into_words(self.answer, has_failures=has_failures)
