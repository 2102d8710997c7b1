"""`load`: opening what cmrjax stored."""

from pathlib import Path

from cmrjax._files import PathLike
from cmrjax.results import storage
from cmrjax.results.fit import Fit, Run
from cmrjax.studies.folder import Folder
from cmrjax.studies.study import Study


def load(path: PathLike) -> Fit | Study:
    """Open a fit written by `Fit.save`, or the folder of a study written by `sweep`."""
    if Path(path).expanduser().is_dir():
        folder = Folder.existing(path)
        records = folder.records().values()
        folder.warn_if_mixed(records)
        return Study(folder.manifest, records)
    model, sets, labelled, stats, run = storage.load_parts(path)
    return Fit(model, sets, labelled, stats, Run(**run))
