"""What a report is about: one study, or several as if they were one."""

from dataclasses import dataclass
from functools import cached_property

from pipeline.report.wording import Wording, put_into_words
from pipeline.results.caveats import caveats
from pipeline.results.findings import Answer
from pipeline.results.searches import searches_of
from pipeline.results.summary import summarize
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
        results = summarize(manifest, records, store)
        answer = Answer(results, manifest.study.evaluate, searches_of(manifest, records))
        return cls(manifest, records, answer, caveats(manifest, records, results))

    @property
    def missing(self) -> int:
        """How many of its jobs have not ended."""
        return max(0, self.manifest.planned - len(self.records))

    @cached_property
    def wording(self) -> Wording:
        """Its answer in words."""
        return put_into_words(self.answer, self.manifest.study)
