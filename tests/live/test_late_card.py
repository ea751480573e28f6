import socket

from tests.live.test_soundcard import ARRAY


def test_under_systemd_a_card_that_comes_late_is_waited_for(card, start, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path := str(tmp_path / "notify"))
        card.kill()
        daemon = start(f"{ARRAY} --device vmic -o live.wav", card.env | {"NOTIFY_SOCKET": path})
        daemon.wait_for("ready")
        daemon.wait_for("soundcard_input_open_failures")
        card.start()
        daemon.wait_until((tmp_path / "live.wav").exists)
        assert daemon.stop()["samples"]["processed"] > 0
