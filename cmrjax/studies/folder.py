"""A study on disk: study.json says which study it is, and each replicate is a file of its own, written atomically."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cmrjax._errors import InputError, listing, warn
from cmrjax._files import PathLike, write_text
from cmrjax.studies.replicates import COLUMNS, Record

FORMAT_VERSION = 1
_FORMAT = "cmrjax study"
_IDENTITY = ("models", "scenarios", "settings", "seed")


class Folder:
    """A study's folder, and the manifest that it holds or will hold."""

    def __init__(self, path: PathLike, manifest: Mapping[str, Any]) -> None:
        self.path, self.manifest = Path(path).expanduser(), manifest

    @classmethod
    def existing(cls, path: PathLike) -> "Folder":
        """The study that is there."""
        try:
            manifest = json.loads((Path(path).expanduser() / "study.json").read_text("utf-8"))
            known = manifest["format"] == _FORMAT and manifest["format_version"] > 0
            newer = known and manifest["format_version"] > FORMAT_VERSION
            known = known and (newer or all(key in manifest for key in _IDENTITY))
        except (OSError, ValueError, KeyError, TypeError):
            known = newer = False
        if not known:
            raise InputError(
                f"{path} is not a study's folder, or its study.json is damaged. A new study needs an empty folder."
            )
        if newer:
            raise InputError(
                f"{path} has format version {manifest['format_version']}, from a newer cmrjax. Upgrade to open it."
            )
        return cls(path, manifest)

    @classmethod
    def at(cls, path: PathLike) -> "Folder | None":
        """The study at `path`, or None if the place is free."""
        place = Path(path).expanduser()
        free = not place.exists() or (place.is_dir() and all(each.name.startswith(".") for each in place.iterdir()))
        return None if free else cls.existing(path)

    @classmethod
    def claim(cls, path: PathLike, manifest: Mapping[str, Any]) -> "Folder":
        """Start a study in a free folder, or take up the same study again. Anything else is refused untouched."""
        if (folder := cls.at(path)) is None:
            folder = cls(path, {"format": _FORMAT, "format_version": FORMAT_VERSION} | dict(manifest))
            try:
                folder.path.mkdir(parents=True, exist_ok=True)
                write_text(folder.path / "study.json", json.dumps(folder.manifest, indent=1))
            except OSError as error:
                raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another out=.") from None
        elif differing := [key for key in _IDENTITY if folder.manifest[key] != manifest[key]]:
            raise InputError(
                f"{path} holds a different study: its {' and '.join(differing)} differ. Choose another folder."
            )
        (folder.path / "replicates").mkdir(exist_ok=True)
        return folder

    def add(self, record: Record, versions: Mapping[str, str]) -> None:
        """Store a finished replicate, with its libraries' versions if they are not those that the study began with."""
        own = {} if versions == self.manifest.get("versions") else {"versions": versions}
        write_text(self._file(record), json.dumps(record | own))

    def records(self) -> dict[tuple[str, int], Record]:
        """The finished replicates. A damaged file counts as unfinished, so that the study makes it again."""
        found, damaged = {}, []
        for file in sorted(self.path.glob("replicates/*.json")):
            try:
                record = json.loads(file.read_text("utf-8"))
                self._check(record, file)
                found[record["scenario"], record["replicate"]] = record
            except (OSError, ValueError, KeyError, TypeError, AttributeError):
                damaged.append(file.name)
        if damaged:
            warn(
                f"In {self.path / 'replicates'}, these files are damaged and were left out: {listing(damaged, 8)}. "
                "Running the study makes them again."
            )
        return found

    def warn_if_mixed(self, records: Iterable[Record], adding: Mapping[str, str] | None = None) -> None:
        """Say so if the replicates, with those about to be added under these versions, are not all made alike."""
        made_with = [record.get("versions", self.manifest.get("versions", {})) for record in records]
        made_with += [adding] if adding else []
        differing = []
        for library in dict.fromkeys(name for versions in made_with for name in versions):
            numbers = dict.fromkeys(str(versions[library]) for versions in made_with if library in versions)
            differing += [f"{library} {' and '.join(numbers)}"] if len(numbers) > 1 else []
        if differing:
            warn(
                f"The study in {self.path} mixes replicates from different versions ({'; '.join(differing)}), so its "
                "seed will not repeat it exactly. For one set of versions, run it again in an empty folder."
            )

    def _file(self, record: Record) -> Path:
        number = list(self.manifest["scenarios"]).index(record["scenario"])
        return self.path / "replicates" / f"{number}-{record['replicate']:d}.json"

    def _check(self, record: Record, file: Path) -> None:
        """Raise an error unless this is a whole record, in its own file."""
        sound = self._file(record) == file and set(record["fits"]) == set(self.manifest["models"])
        for fit in record["fits"].values():
            labels, shape = fit["labels"], np.array(fit["values"], float).shape
            sound &= shape == ((len(COLUMNS), len(labels)) if labels else (0,))
            sound &= all(
                isinstance(text, str) for text in [*labels, fit["message"], *record.get("versions", {}).keys()]
            )
            sound &= fit["status"] in (("ok", "unconverged") if labels else ("error",))
        if not sound:
            raise ValueError
