"""A study on disk: study.json says which study it is, and each replicate is a file of its own, written atomically."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cmrjax._errors import InputError
from cmrjax._files import PathLike, write_text
from cmrjax.studies.replicates import Record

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

    def add(self, record: Record) -> None:
        """Store a finished replicate."""
        number = list(self.manifest["scenarios"]).index(record["scenario"])
        write_text(self.path / "replicates" / f"{number}-{record['replicate']}.json", json.dumps(record))

    def records(self) -> dict[tuple[str, int], Record]:
        """The finished replicates. A damaged file counts as unfinished, so that the study makes it again."""
        found = {}
        for file in self.path.glob("replicates/*.json"):
            try:
                record = json.loads(file.read_text("utf-8"))
                if (
                    set(record["fits"]) == set(self.manifest["models"])
                    and record["scenario"] in self.manifest["scenarios"]
                ):
                    found[record["scenario"], record["replicate"]] = record
            except (ValueError, KeyError, TypeError):
                continue
        return found
