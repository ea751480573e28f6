"""Which source each beam is given."""

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.cast import Cast
from rtbf.events import Events
from rtbf.scene.roster import Roster


def test_a_talker_takes_the_beam_of_the_longest_silent_source_and_a_noise_waits():
    roster, events = Roster(), Events()
    cast, beams = Cast(roster, events), [BeamConfig(name=name, target="distinct") for name in "ab"]

    def arrives(claim):
        roster.advance(1.0, 0.5, 60.0)
        roster.hear(roster.add(), 0.0, claim)
        cast.update(beams)
        return [cast.sources[name].id for name in "ab" if name in cast.sources]

    assert [arrives(claim) for claim in (1, 1, 0, 1)] == [[1], [1, 2], [1, 2], [4, 2]]
    assert events.counts["sources_without_beam"] == 2
