"""The catalog, `channels.json`, describes a folder of imported channels."""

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
    """An imported shard is a file of single users, who are grouped into samples when it is read."""

    name: str
    users: int
    checksum: str


class Catalog(BaseModel):
    """A catalog lists what `hbf import` wrote."""

    format: Literal[1, 2] = 1
    """Format 2 is that of an import with several base stations, where each shard holds the users of one."""
    array: tuple[int, int] | None
    """Only dense channels have an array and subcarriers. Path lists serve any."""
    subcarriers: int | None
    shards: dict[Split, list[ImportedShard]]
    notes: dict[str, Any]
    """The notes say what the importer understood and did."""
    warnings: list[str] = []
    """The warnings say what looked misread."""
    gain: float = 1
    """This is the mean |h|^2 of the stored users."""

    @model_validator(mode="after")
    def _gain_from_notes(self) -> Self:
        """Read the gain from the notes, if the catalog is from before it had a field for it."""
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
        """Return a digest of the imported channels, which does not depend on where they are."""
        checksums = {}
        for split in SPLITS:
            checksums[split] = [shard.checksum for shard in self.shards[split]]
        return digest([self.array, checksums])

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
            if not shards:
                continue
            # A station with too few users gives no samples, so only the largest shard must hold a group.
            users = max(shard.users for shard in shards)
            if users < system.users:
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
