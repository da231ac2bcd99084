"""What a run leaves when it ends, whether or not it has a folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smcrun.methods.common.outcome import Outcome
from smcrun.results import folder as folders
from smcrun.results.checkpoint import Checkpoint, Checkpointer
from smcrun.support.arrays import Array

if TYPE_CHECKING:
    from smcrun.data.table import Table


@dataclass(frozen=True)
class Unsaved:
    """All that a folder would hold. Only a run that was cut short has a `checkpoint`."""

    config: dict[str, Any]
    table: "Table | None"
    manifest: dict[str, Any]
    outcome: Outcome
    checkpoint: Checkpoint | None

    def write(self, folder: Path, summary: dict[str, Any]) -> None:
        folders.write_start(folder, self.config, self.table, self.manifest)
        if self.checkpoint:
            Checkpointer(folder, self.checkpoint).save()
        folders.write_outcome(folder, self.outcome, summary)


@dataclass(frozen=True)
class Ended:
    summary: dict[str, Any]
    outcome: Outcome | None = None
    unsaved: Unsaved | None = None

    @property
    def cloud(self) -> dict[str, Array] | None:
        return self.outcome.arrays.get("particles") if self.outcome else None
