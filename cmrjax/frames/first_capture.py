"""The frame that takes the occasion of marking as given: CJS, multistate and multievent models, and recoveries."""

from dataclasses import dataclass

from cmrjax.frames.base import Bound, Frame


@dataclass(frozen=True)
class FirstCapture(Frame):
    """With `models_first_code`, the state at marking is drawn, and the code that it shows is part of the likelihood."""

    models_first_code: bool = False

    def scope(self, problem: Bound, maximised: bool) -> str:
        if self.models_first_code and problem.pool.n_codes > 1:
            return "conditional on the time of first capture, but not on its code"
        return "conditional on first capture"
