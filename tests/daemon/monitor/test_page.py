"""The page in headless Chromium, before a real daemon."""

import functools
import http.server
import re
import shutil
import threading
from itertools import pairwise

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from rtbf.counters import FAULTS, ROUTINE
from tests.cli.scenes import RADIO
from tests.daemon.harness import IQ, scene
from tests.daemon.monitor.live import MARKUP, running
from tests.waiting import wait_for

SCENE = """
[source]
kind = "simulator"
[[source.emitter]]
azimuth_deg = 20
[[source.emitter]]
azimuth_deg = -40
snr_db = 30
"""
LINE = RADIO.replace("1e5", "2e4") + f"[[beam]]\nname = '{MARKUP}'\nazimuth_deg = 50\n" + SCENE
ROOM = """
[signal]
kind = "audio"
sample_rate_hz = 8000
[array]
layout = "uca"
n_sensors = 4
radius_m = 0.05
[[beam]]
azimuth_deg = 20
"""
WATCH_PLAYING = """
window.played = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (when) {
  const samples = this.buffer.getChannelData(0);
  const power = samples.reduce((sum, x) => sum + x * x, 0) / samples.length;
  played.push({ power, rate: this.buffer.sampleRate, state: this.context.state });
  start.call(this, when);
};
"""


@pytest.fixture(scope="module")
def browser(require):
    require("chromium")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in (
        "headless",
        "no-sandbox",
        "disable-dev-shm-usage",
        "no-proxy-server",
        "window-size=1300,900",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="module")
def line():
    with running(LINE) as live:
        yield live


@pytest.fixture(scope="module")
def room():
    fixed = "".join(f'[[beam]]\nazimuth_deg = {-170 + i}\nmethod = "delay-and-sum"\n' for i in range(4))
    with running(f'{ROOM}method = "mvdr"\n[[beam]]\nname = "{"long " * 12}"\n{fixed}{SCENE}') as live:
        yield live


def visit(browser, url):
    browser.get("about:blank")
    browser.get_log("browser")
    browser.get(url)
    wait_for(lambda: text(browser, "#feed") == "flowing" and find(browser, "#patterns .lobes"))


def find(browser, selector):
    return browser.find_elements(By.CSS_SELECTOR, selector)


def text(browser, selector):
    return find(browser, selector)[0].text


def click_at(browser, azimuth_deg):
    """Click where the plot's own label for `azimuth_deg` stands."""
    wanted = f"{azimuth_deg}°".replace("-", "\N{MINUS SIGN}")
    [label] = [label for label in find(browser, "#grid text") if label.text == wanted]
    ActionChains(browser).move_to_element(label).click().perform()


def peak_deg(browser, selector):
    """Return the azimuth at which a curve is drawn farthest out, with 0 degrees on top."""
    path = browser.execute_script("return document.querySelector(arguments[0]).getAttribute('d')", selector)
    x, y = np.array([point.split(",") for point in path.strip("MZ").split("L")], float).T
    return np.degrees(np.arctan2(-x, -y))[np.hypot(x, y).argmax()]


def test_it_shows_the_scene_from_its_own_files_alone(browser, line):
    visit(browser, line.url)
    wait_for(lambda: abs(peak_deg(browser, "#spectrum") + 40) < 1.5)
    wait_for(lambda: abs(peak_deg(browser, ".selected .lobes") - 20) < 5)
    assert "4 sensors" in text(browser, "#facts")
    assert [number.text for number in find(browser, ".channel .number")] == ["0", "1", "2", "3"]
    wait_for(lambda: text(browser, ".gap").endswith("dB") and text(browser, "#latency").endswith("ms"))
    assert text(browser, "#lost") == "0"
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map((r) => r.name)")
    assert {name.startswith(line.url) for name in loaded} == {True}
    assert browser.get_log("browser") == []


def test_a_beams_name_stays_text(browser, line):
    visit(browser, line.url)
    assert find(browser, ".beam .name")[1].get_attribute("textContent") == MARKUP
    assert not find(browser, "main img")


def test_clicks_and_keys_steer_the_selected_beam(browser, line):
    visit(browser, line.url)
    find(browser, ".beam")[1].click()
    click_at(browser, -15)
    wait_for(lambda: line.azimuths_deg() == [20, -15])
    ActionChains(browser).send_keys(Keys.LEFT, Keys.LEFT, Keys.LEFT).perform()
    wait_for(lambda: find(browser, ".beam .azimuth")[1].text == "\N{MINUS SIGN}12.0°")
    assert line.azimuths_deg() == [20, -12]


def test_the_button_freezes_and_resumes(browser, line):
    visit(browser, line.url)
    for label, frozen in (("Resume", True), ("Freeze", False)):
        find(browser, "#freeze")[0].click()
        wait_for(lambda label=label: text(browser, "#freeze") == label)
        assert line.client.status()["frozen"] is frozen


def test_a_page_from_another_port_cannot_act(browser, line, tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever, args=(0.05,), daemon=True).start()
        browser.get(f"http://127.0.0.1:{other.server_port}/")
        request = {"method": "POST", "mode": "no-cors", "body": '{"command": "freeze"}'}
        post = "return fetch(...arguments).then((reply) => reply.type)"
        assert browser.execute_script(post, f"{line.url}page/command", request) == "opaque"
        other.shutdown()
    assert not line.client.status()["frozen"]


def test_a_microphone_ring_behind_a_password_from_start_to_end(browser, tmp_path):
    (tmp_path / "password").write_text("open-sesame-please")
    with running(ROOM + SCENE, f"password_file = '{tmp_path}/password'") as live:
        visit(browser, live.url.replace("//", "//anyone:open-sesame-please@"))
        assert "audio at 8 kHz" in text(browser, "#facts")
        click_at(browser, 150)
        wait_for(lambda: live.azimuths_deg() == [150])
    wait_for(lambda: text(browser, "#feed") == "no answer from the daemon")


def test_a_typed_azimuth_steers_and_a_bad_command_is_a_fault_with_its_meaning(browser, line):
    visit(browser, line.url)
    find(browser, ".beam")[1].click()
    find(browser, "#azimuth")[0].send_keys("-33.5", Keys.ENTER)
    wait_for(lambda: line.azimuths_deg() == [20, -33.5])
    line.act({"command": "unlock"})
    wait_for(lambda: FAULTS["refused_commands"] in text(browser, "#faults"))
    wait_for(lambda: ROUTINE["certificates"] in text(browser, "#events"))
    assert "certificates" not in text(browser, "#faults")
    assert "gap" not in text(browser, "#beams").lower()
    assert not find(browser, "#listening")[0].is_displayed()


def test_it_fits_a_phone(browser, room):
    metrics = {"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        visit(browser, room.url)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 390
        middles = [e.rect["y"] + e.rect["height"] / 2 for e in find(browser, "h1, #feed, header button")]
        assert np.ptp(middles) < 2
        cards = [card.rect for card in find(browser, ".beam")]
        assert len(cards) == 6
        assert all(above["y"] + above["height"] < below["y"] for above, below in pairwise(cards))
        parts = "[...document.querySelectorAll('.beam, .figures span, #tiles div, .controls, .source')]"
        spills = "e.scrollWidth > e.clientWidth + 1 || e.scrollHeight > e.clientHeight + 1"
        assert browser.execute_script(f"return {parts}.filter((e) => {spills}).map((e) => e.innerText)") == []
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_it_plays_the_beam_and_the_microphone(browser, room):
    visit(browser, room.url)
    browser.execute_script(WATCH_PLAYING)
    status = room.client.status()
    heard_db = {}
    for what in "microphone", "beam":
        find(browser, f"#hear-{what}")[0].click()
        browser.execute_script("played.length = 0")
        played = wait_for(lambda: len(pieces := browser.execute_script("return played")) > 4 and pieces)
        assert {(piece["rate"], piece["state"]) for piece in played[-2:]} == {(8000, "running")}
        heard_db[what] = 10 * np.log10(np.mean([piece["power"] for piece in played]))
    assert heard_db["microphone"] == pytest.approx(status["channels"][0]["level_db"], abs=1.5)
    assert heard_db["beam"] < heard_db["microphone"] - 2
    find(browser, "#hear-beam")[0].click()
    assert find(browser, "[aria-pressed=true]") == []
    assert browser.get_log("browser") == []


def test_a_click_on_a_source_locks_an_active_beam_and_another_lets_go(browser, line):
    line.client.add_beam("free")
    visit(browser, line.url)
    wait_for(lambda: find(browser, ".beam")[2:])[0].click()
    weak, strong = wait_for(
        lambda: len(found := sorted(line.client.sources(), key=lambda s: s["level_db"])) == 2 and found
    )
    assert [weak["azimuth_deg"], strong["azimuth_deg"]] == pytest.approx([20, -40], abs=2)
    mark = wait_for(lambda: find(browser, f'.mark[data-id="{weak["id"]}"]'))[0]
    for source, button in (weak, "Unlock"), (strong, "Lock"):
        ActionChains(browser).move_to_element(mark).click().perform()
        wait_for(lambda button=button: text(browser, "#lock") == button)
        wait_for(lambda source=source: line.client.status()["beams"][2]["source"] == source["id"])
    assert len(find(browser, ".source")) == len(find(browser, "#trails g")) == 2
    line.client.steer(60, beam="free")
    wait_for(lambda: "absent; sources are at \N{MINUS SIGN}40°, 20°" in find(browser, ".verdict")[2].text)
    line.client.remove_beam("free")
    assert browser.get_log("browser") == []


@pytest.mark.parametrize(
    ("tables", "has_plot"),
    [
        ({"array": {"n_sensors": 4}, "beam": [{"target": "distinct"}, {"target": "below-noise"}]}, False),
        ({"signal": IQ["signal"] | {"subbands": 8}, "beam": [{"target": "distinct"}] * 3}, True),
    ],
    ids=["no geometry", "subbands"],
)
def test_beams_without_a_direction(browser, rig, tables, has_plot):
    feed, daemon = rig.feed(), rig.start(IQ | {"sink": []} | tables, monitor={"port": 0})
    browser.get("about:blank")
    browser.get_log("browser")
    browser.get(daemon.addresses["monitor"])
    wait_for(lambda: text(browser, "#feed") == "waiting")
    feed.send(scene(1 << 16), size=1 << 14)
    wait_for(lambda: text(browser, "#total") == "of 65.5K" and find(browser, ".source"))
    assert [find(browser, part)[0].is_displayed() for part in ("#polar", "#azimuth")] == [has_plot] * 2
    assert len(find(browser, "#patterns .lobes")) == 3 * has_plot
    assert not re.search("NaN|null|undefined", find(browser, "main")[0].get_attribute("outerHTML"))
    assert browser.get_log("browser") == []
