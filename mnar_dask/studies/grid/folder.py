"""A study's folder: `study.json` holds the plan, and `replications/` a file for each finished draw."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from mnar_dask import __version__
from mnar_dask.errors import MnarError
from mnar_dask.storage.location import Location
from mnar_dask.studies.grid.plan import Plan, Replication
from mnar_dask.studies.grid.replicate import Row

FORMAT_VERSION = 1
_MANIFEST, _DRAWS = "study.json", "replications"


@dataclass(frozen=True)
class StudyFolder:
    place: Location

    def refuse_other_contents(self) -> None:
        names = {name for name in self.place.children() if name != "lock" and not name.startswith(".")}
        if names and _MANIFEST not in names:
            raise MnarError(
                f"{self.place} holds files that are not a study's. Choose another folder, or pass "
                "overwrite (--overwrite) to write into it."
            )

    def begin(self, plan: Plan, overwrite: bool) -> None:
        """Record the plan, which must continue any that is here."""
        if overwrite:
            # The draws go first: a crash must not leave them under another plan.
            self.place.remove(f"{_DRAWS}/{name}" for name in (self.place / _DRAWS).children())
        elif manifest := self._manifest():
            changes = plan.differences(Plan(**manifest["plan"]))
            if manifest["mnar_dask_version"] != __version__:
                changes.append(f"mnar-dask was {manifest['mnar_dask_version']} and is now {__version__}")
            if changes:
                raise MnarError(
                    f"The study in {self.place} has another design: {'; '.join(changes)}. Repeat its options "
                    "to resume it, choose another folder, or start afresh with overwrite (--overwrite)."
                )
        versions = {"format_version": FORMAT_VERSION, "mnar_dask_version": __version__}
        self._write(_MANIFEST, {"kind": "study", **versions, "plan": asdict(plan)})

    def plan(self) -> Plan:
        if (manifest := self._manifest()) is None:
            raise MnarError(f"{self.place} has no {_MANIFEST}. Give the folder that `mnar study` wrote.")
        return Plan(**manifest["plan"])

    def keep(self, replication: Replication, rows: list[Row]) -> None:
        self._write(f"{_DRAWS}/{replication.name}.json", rows)

    def finished(self, plan: Plan) -> dict[str, list[Row]]:
        """The rows of the plan's saved replications, by name and in the plan's order."""
        saved = set((self.place / _DRAWS).children())
        return {
            replication.name: self._read(f"{_DRAWS}/{name}", "Delete that file, and it is run again.")
            for replication in plan.schedule()
            if (name := f"{replication.name}.json") in saved
        }

    def _manifest(self) -> dict[str, Any] | None:
        remedy = "Choose another folder, or start afresh with overwrite (--overwrite)."
        if (manifest := self._read(_MANIFEST, remedy)) is None:
            return None
        if not isinstance(manifest, dict) or manifest.get("kind") != "study":
            raise MnarError(f"{self.place / _MANIFEST} was not written by `mnar study`. {remedy}")
        if manifest["format_version"] > FORMAT_VERSION:
            raise MnarError(
                f"The study in {self.place} has format version {manifest['format_version']}, and this "
                f"release reads up to {FORMAT_VERSION}. Upgrade mnar-dask."
            )
        return manifest

    def _read(self, name: str, remedy: str) -> Any:
        data = self.place.read(name)
        try:
            return None if data is None else json.loads(data)
        except ValueError:
            raise MnarError(f"{self.place / name} is damaged. {remedy}") from None

    def _write(self, name: str, content: Any) -> None:
        self.place.write(name, json.dumps(content, indent=1).encode() + b"\n")
