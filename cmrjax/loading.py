"""`load`: opening what cmrjax stored."""

from pathlib import Path

from cmrjax._files import PathLike
from cmrjax.output import storage
from cmrjax.results.fit import Fit
from cmrjax.results.joint import JointFit
from cmrjax.results.mle import MLE
from cmrjax.studies.folder import Folder
from cmrjax.studies.study import Study
from cmrjax.summaries.joint import Joint
from cmrjax.summaries.maximum import Maximum


def load(path: PathLike) -> Fit | JointFit | MLE | Study:
    """Open a result written by its `save`, or the folder of a study written by `sweep`."""
    if Path(path).expanduser().is_dir():
        folder = Folder.existing(path)
        records = folder.records().values()
        folder.warn_if_mixed(records)
        return Study(folder.manifest, records)
    found = storage.load(path)
    if isinstance(found, Maximum):
        return MLE(found)
    return JointFit(found) if isinstance(found, Joint) else Fit(found)
