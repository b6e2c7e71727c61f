"""`channels.json`, which describes a folder of imported channels."""

import functools
import logging
import re
from typing import Any, Literal, Self

from pydantic import BaseModel, ValidationError, model_validator

from hbf.errors import InputError
from hbf.settings.system import System, gain_warnings
from pipeline.common.text import digest
from pipeline.storage.errors import OutageError
from pipeline.storage.store import Store

CATALOG = "channels.json"

Split = Literal["train", "validation", "test"]
SPLITS: tuple[Split, ...] = ("train", "validation", "test")


class ImportedShard(BaseModel):
    """A shard of single users."""

    name: str
    users: int
    checksum: str


class Catalog(BaseModel):
    """What `hbf import` wrote."""

    format: Literal[1, 2] = 1
    """Format 2 is that of an import with several base stations, where each shard holds the users of one."""
    array: tuple[int, int] | None
    """Of dense channels. Path lists serve any array and any number of subcarriers."""
    subcarriers: int | None
    shards: dict[Split, list[ImportedShard]]
    notes: dict[str, Any]
    """What the importer understood and did."""
    warnings: list[str] = []
    """What looked misread."""
    gain: float = 1
    """The mean |h|^2 of the stored users."""

    @model_validator(mode="after")
    def _gain_from_notes(self) -> Self:
        """Catalogs without `gain` state it only in their notes."""
        unscaled = str(self.notes.get("normalised")).startswith("not scaled")
        stated = re.match(r"mean \|h\|\^2 (\S+);", str(self.notes.get("raw gain")))
        if "gain" not in self.model_fields_set and unscaled and stated:
            self.gain = float(stated[1])
        return self

    @model_validator(mode="after")
    def _lists_every_split(self) -> Self:
        if self.shards.keys() != set(SPLITS):
            raise ValueError("a split is missing")
        return self

    @property
    def digest(self) -> str:
        """Identifies the content."""
        return digest([self.array, {split: [shard.checksum for shard in self.shards[split]] for split in SPLITS}])

    def check(self, system: System) -> None:
        """Raise InputError unless the channels can serve `system`, and log a warning if their gain is unusual."""
        for warning in gain_warnings(self.gain):
            _warn_once(f"in the imported channels {warning}")
        if self.array and (self.array, self.subcarriers) != (system.array, system.subcarriers):
            raise InputError(
                f"the imported channels have array {list(self.array)} and {self.subcarriers} subcarriers, "
                f"but the system has {list(system.array)} and {system.subcarriers}"
            )
        for split, shards in self.shards.items():
            # A station with too few users gives no samples, so only the largest shard must hold a group.
            if shards and (users := max(shard.users for shard in shards)) < system.users:
                raise InputError(f"the largest {split} shard has {users} users, too few for groups of {system.users}")


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger(__name__).warning("warning: %s.", message)


def read_catalog(folder: Store) -> Catalog:
    """Return the catalog of an imported folder."""
    try:
        content = folder.read(CATALOG)
    except OutageError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {folder.uri}: {error}") from error
    if content is None:
        raise InputError(f"{folder.uri} has no {CATALOG}; make it with 'hbf import FILE --out FOLDER'")
    try:
        return Catalog.model_validate_json(content)
    except ValidationError as error:
        raise InputError(f"{folder.uri}/{CATALOG} is damaged or from a newer version; import again") from error
