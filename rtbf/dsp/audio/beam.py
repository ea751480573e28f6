"""One beam: its weights, how often they are refreshed, and its output."""

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.methods import ClosedForm, DelayAndSum, Paper
from rtbf.dsp.audio.stft import Synthesis
from rtbf.dsp.engine import BeamReport, Run
from rtbf.solvers.bins_layout import REAL, zeros
from rtbf.types import Samples

_METHODS = {"delay-and-sum": DelayAndSum, "closed-form": ClosedForm, "mvdr": Paper, "inner-socp": Paper}


class Beam:
    def __init__(self, context: Context, config: BeamConfig, previous: "Beam | None" = None) -> None:
        setup = context.setup
        self.context, self.config = context, config
        self.method = _METHODS[config.method](context, config)
        self.synthesis: Synthesis = (
            previous.synthesis if previous else Synthesis(setup.frame_samples, setup.hop_samples)
        )
        self._gain = zeros(len(self.method.weights), dtype=REAL) + 1

    def process(self, out: Samples, column: int, learn: bool, refresh: bool, run: Run) -> None:
        if refresh:
            self.method.refresh(run)
        self.synthesis.push(self.context.analysis.snapshots, self.method.weights, self._gain, out, column)

    def report(self) -> BeamReport:
        method, config = self.method, self.method.beam
        return BeamReport(
            config.name,
            config.method,
            config.azimuth_deg,
            config.elevation_deg,
            method.gap_db,
            method.capped_bins,
        )
