"""The demo's meeting: a beam that is given no direction follows a conversation."""

from pathlib import Path

import numpy as np
import soundfile

from rtbf.dsp.beamformer import Beamformer
from rtbf.simulator.meeting import FAN_DEG, RATE_HZ, TALKERS, hold_meeting
from rtbf.types import RealArray

_PRESET = "respeaker-usb-4"


def show_meeting(picture: Path) -> None:
    """Print how each turn went, and save the recording and the sound before and after beside `picture`."""
    print(f"\nA meeting of three synthetic voices on a {_PRESET}, beside a fan at {FAN_DEG:g} degrees.")
    print("The beam is given no direction. The dB are of the talker's early sound over all else.", flush=True)
    beamformer = Beamformer(
        {"signal": {"kind": "audio", "sample_rate_hz": RATE_HZ}, "array": {"preset": _PRESET}}
    )
    array = beamformer.setup.array
    meeting = hold_meeting(array)
    parts, beams = [], []
    for samples in np.split(meeting.samples, [turn.stop for _, turn in meeting.turns]):
        parts.append(beamformer.process(samples))
        beams.append(beamformer.status()["beams"][0])
    before, after = meeting.samples[:, array.channels[0]], np.concatenate([*parts, beamformer.flush()])[:, 0]

    print(f"\n{'Turn':<6}{'talker at':>10}{'beam at':>9}{'source':>8}{'one microphone':>17}{'beam':>10}")
    for i, ((who, turn), beam) in enumerate(zip(meeting.turns, beams, strict=False), 1):
        found = "none" if beam["azimuth_deg"] is None else f"{beam['azimuth_deg']:.0f}"
        before_db, after_db = (_clarity_db(sound[turn], meeting.wanted[turn]) for sound in (before, after))
        places = f"{TALKERS[who][0]:10.0f}{found:>9}{beam['source'] or '':>8}"
        print(f"  {i:<4}{places}{before_db:14.1f} dB{after_db:7.1f} dB")

    sounds = {"before": before, "after": after, "meeting": meeting.samples}
    paths = {name: picture.with_name(f"{picture.stem}-{name}.wav") for name in sounds}
    for name, sound in sounds.items():
        soundfile.write(paths[name], sound, RATE_HZ, "PCM_16")
    print(f"\nListen      {paths['before']}, then {paths['after']}")
    print(f"Try         rtbf replay {paths['meeting']} --array {_PRESET} -o clean.wav", flush=True)


def _clarity_db(sound: RealArray, wanted: RealArray) -> float:
    """Return the power of the part of `sound` that is a multiple of `wanted`, over that of all the rest."""
    part = wanted * (wanted @ sound) / (wanted @ wanted)
    return float(10 * np.log10(np.sum(part**2) / np.sum((sound - part) ** 2)))
