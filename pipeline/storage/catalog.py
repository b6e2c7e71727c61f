"""`channels.json`, which describes a folder of imported channels."""

from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from hbf.errors import InputError
from hbf.settings.system import System
from pipeline.common.text import digest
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

    format: Literal[1] = 1
    array: tuple[int, int] | None
    """Of dense channels. Path lists serve any array and any number of subcarriers."""
    subcarriers: int | None
    shards: dict[Split, list[ImportedShard]]
    notes: dict[str, Any]
    """What the importer understood and did."""

    @property
    def digest(self) -> str:
        """Identifies the content."""
        return digest([self.array, {split: [shard.checksum for shard in self.shards[split]] for split in SPLITS}])

    def check(self, system: System) -> None:
        """Raise InputError unless the channels can serve `system`."""
        if self.array and (self.array, self.subcarriers) != (system.array, system.subcarriers):
            raise InputError(
                f"the imported channels have array {list(self.array)} and {self.subcarriers} subcarriers, "
                f"but the system has {list(system.array)} and {system.subcarriers}"
            )
        for split, shards in self.shards.items():
            if shards and (users := min(shard.users for shard in shards)) < system.users:
                raise InputError(f"a {split} shard has {users} users, too few for groups of {system.users}")


def read_catalog(folder: Store) -> Catalog:
    """Return the catalog of an imported folder."""
    try:
        content = folder.read(CATALOG)
    except OSError as error:
        raise InputError(f"cannot read {folder.uri}: {error}") from error
    if content is None:
        raise InputError(f"{folder.uri} has no {CATALOG}; make it with 'hbf import FILE --out FOLDER'")
    try:
        return Catalog.model_validate_json(content)
    except ValidationError as error:
        raise InputError(f"{folder.uri}/{CATALOG} is damaged or from a newer version; import again") from error
