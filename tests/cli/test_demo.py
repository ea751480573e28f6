import re
import signal
import socket
import subprocess
import urllib.request

import matplotlib.image
import numpy as np
import psutil
import pytest
import soundfile

from tests.cli.scenes import rtbf


def test_the_demo_scores_the_daemon_and_serves_its_page_until_told_to_stop(tmp_path, rtbf_command):
    command = [*rtbf_command, "demo", "--duration", "1", "--monitor", "0"]
    with psutil.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as demo:
        try:
            said = ""
            while "Ctrl-C" not in said:
                said += (line := demo.stdout.readline())
                assert line, said
            url, children = re.search(r"http://\S+/", said)[0], demo.children()
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as page:
                assert b"rtbf monitor" in page.read()
        finally:
            demo.send_signal(signal.SIGHUP)
    assert demo.returncode == 0
    assert [child.is_running() for child in children] == [False, False]

    sinr_db = {name: float(median) for name, median in re.findall(r"\n  (\D+?) +(-?[\d.]+) ", said)}
    # Ten antennas add 10 dB to the target's 10 dB, and the jammer is 20 dB above the target.
    assert sinr_db["optimum"] == pytest.approx(20, abs=0.2)
    assert sinr_db["one antenna"] == pytest.approx(-20, abs=0.3)
    assert sinr_db["optimum"] - 2 < sinr_db["robust"] < sinr_db["optimum"] + 0.2
    assert sinr_db["MVDR"] < 0 < sinr_db["delay-and-sum"] < 10
    assert " 0 lost" in said

    turns = np.array(re.findall(r"\n  \d +(\S+) +(\S+) +(\d+) +(\S+) dB +(\S+) dB", said), float)
    assert len(turns) == 6
    np.testing.assert_allclose(turns[:, 1], turns[:, 0], atol=10)
    assert len({(azimuth, source) for azimuth, source in turns[:, [0, 2]]}) == 3
    assert turns[:, 4].mean() > turns[:, 3].mean() + 2
    channels = [
        soundfile.info(tmp_path / f"rtbf-demo-{name}.wav").channels for name in ("meeting", "before", "after")
    ]
    assert channels == [6, 1, 1]
    assert matplotlib.image.imread(tmp_path / "rtbf-demo.png").std() > 0.05


def test_what_stops_the_daemon_is_passed_on(tmp_path, rtbf_command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [*rtbf_command, "demo", "--monitor", str(taken.getsockname()[1])]
        demo = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300, check=False)
    assert demo.returncode == 1
    assert re.search(r"the daemon ended.*cannot serve the monitor.*already in use", demo.stderr, re.DOTALL)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--duration", "nan"], "1 to 120 seconds"),
        (["--monitor", "70000"], "must be a port"),
        (["-o", "demo.txt"], "must end in .png"),
        (["-o", "absent/demo.png"], "not a writable folder"),
    ],
)
def test_bad_usage_is_refused_before_anything_starts(flags, message, capsys):
    assert rtbf("demo", *flags) == 2
    assert message in capsys.readouterr().err
