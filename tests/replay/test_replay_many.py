import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest

from rtbf.errors import InputError
from rtbf.replay import batch
from tests.cli.scenes import RADIO, record, rtbf, write
from tests.waiting import wait_for

SLOWLY = ("--realtime", "--sample-rate", "2000")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "radio.toml", RADIO)
    for seed, name in enumerate("abc"):
        record(tmp_path / "in" / f"{name}.npy", seed)
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.npy")}


def serial_outputs(*flags):
    for name in "abc":
        assert rtbf("replay", f"in/{name}.npy", "-c", "radio.toml", "-o", f"serial/{name}.npy", *flags) == 0
    return contents("serial")


def drafts():
    return list(Path("out").glob(".rtbf/*.partial/*/*.npy"))


def writer_of_a_draft(processes):
    for process in processes:
        if any(".partial" in file.path for file in process.open_files()):
            return process
    return None


def test_a_rerun_redoes_just_what_has_changed(folder, capsys):
    def written(*flags):
        assert rtbf("replay", "in", "-c", "radio.toml", "-o", "out", *flags) == 0
        return int(capsys.readouterr().out.splitlines()[-1].split()[0])

    np.save("rs.npy", np.ones((4, 4)))
    settings = RADIO + 'covariance_file = "rs.npy"\n'
    write(folder / "radio.toml", settings)
    assert (written(), written()) == (3, 0)
    write(folder / "radio.toml", settings + "# a comment\n[monitor]")
    Path("in/a.npy").touch()
    assert written() == 0

    before = Path("in/a.npy").stat()
    record(folder / "in/a.npy", seed=9)
    os.utime("in/a.npy", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert written() == 1
    Path("out/a.npy").unlink()
    Path("out/b.npy").write_text("spoilt")
    assert written() == 2
    stamp = json.loads(Path("out/.rtbf/a.npy.json").read_text())
    Path("out/.rtbf/a.npy.json").write_text(json.dumps(stamp | {"rtbf": "0.0.1"}))
    Path("out/.rtbf/b.npy.json").write_text(json.dumps(stamp | {"v": 3}))
    Path("out/.rtbf/c.npy.json").write_text("{")
    assert written() == 3
    np.save("rs.npy", np.ones((4, 4)) + np.eye(4))
    assert (written(), written("--force"), written("--elevation", 5)) == (3, 3, 3)


def test_one_bad_file_does_not_stop_the_rest(folder, capsys):
    expected = serial_outputs()
    Path("in/b.npy").write_text("not an array")
    assert rtbf("replay", "in", "absent.npy", "-c", "radio.toml", "-o", "out") == 2
    report = capsys.readouterr()
    assert "in/b.npy -> out/b.npy: failed" in report.err
    assert "2 written, 0 up to date, 2 failed" in report.out
    assert contents("out") == {name: expected[name] for name in ("a.npy", "c.npy")}


@pytest.mark.parametrize(
    ("output", "beam", "listing"),
    [
        ("out/{beam}", "out/{beam}/b.npy", "out/b.sources.csv"),
        ("out/{beam}.npy", "out/b/{beam}.npy", "out/b/sources.csv"),
    ],
)
def test_each_beam_of_each_recording_has_its_own_file(folder, capsys, output, beam, listing):
    def tally(*flags):
        assert rtbf("replay", "in", "-c", "radio.toml", *beams, "-o", output, *flags) == 0
        return capsys.readouterr().out.splitlines()[-1]

    beams = "--azimuth", 20, "--azimuth", -30
    assert rtbf("replay", "in/b.npy", "-c", "radio.toml", *beams, "-o", "both.npy") == 0
    assert (tally(), tally()) == ("3 written, 0 up to date, 0 failed", "0 written, 3 up to date, 0 failed")
    files = [Path(beam.format(beam=name)) for name in ("main", "beam1")]
    np.testing.assert_array_equal(np.hstack([np.load(file) for file in files]), np.load("both.npy"))
    files[1].unlink()
    assert tally().startswith("1 written")
    assert tally("--sources", "csv").startswith("3 written")
    assert Path(listing).read_text().startswith("v,sample,")
    assert tally("--sources", "csv", "--output-datatype", "cf64_le").startswith("3 written")
    assert np.load(files[0]).dtype == complex


def test_namesakes_get_outputs_of_their_own():
    def names(*paths):
        return [str(name) for name in batch.output_names([[Path(path)] for path in paths])]

    assert names("d/a.flac", "d/b.part0001.sigmf-meta", "c.mat") == ["a.wav", "b.sigmf-meta", "c.npy"]
    assert names("d/mon/x.wav", "d/tue/X.WAV", "d/tue/y.wav") == ["mon/x.wav", "tue/X.wav", "y.wav"]
    assert names("x.wav", "x.flac") == ["x.wav.wav", "x.flac.wav"]
    with pytest.raises(InputError, match="would both become"):
        names("x.wav", "x.WAV")


def test_several_recordings_need_a_folder(folder, capsys):
    assert rtbf("replay", "in", "-c", "radio.toml", "-o", "out.npy") == 2
    assert "there are 3 recordings" in capsys.readouterr().err


def test_processes_give_the_serial_outputs_though_one_is_killed(folder, rtbf_command):
    expected = serial_outputs(*SLOWLY[1:])
    command = [*rtbf_command, "replay", "in", "-c", "radio.toml", "-o", "out", "--jobs", "2", *SLOWLY]
    with psutil.Popen(command) as process:
        wait_for(lambda: writer_of_a_draft(process.children())).kill()
    assert process.returncode == 0
    assert contents("out") == expected
    assert not drafts()


def test_an_interrupted_batch_leaves_no_process_and_no_draft(folder, rtbf_command):
    for name in "abc":
        record(folder / "in" / f"{name}.npy", n_samples=200_000)
    flags = ("--jobs", "2", *SLOWLY)
    with psutil.Popen(
        [*rtbf_command, "replay", "in", "-c", "radio.toml", "-o", "out", *flags], stdout=subprocess.PIPE
    ) as process:
        worker = wait_for(lambda: writer_of_a_draft(process.children()))
        process.send_signal(signal.SIGINT)
        assert process.stdout.read().endswith(b"3 not done\n")
    assert process.returncode == 130
    assert not worker.is_running()
    assert [path.name for path in Path("out").rglob("*")] == [".rtbf"]


def test_a_cluster_gives_the_serial_outputs_though_a_worker_is_killed(folder, rtbf_command):
    distributed = pytest.importorskip("distributed")
    expected = serial_outputs(*SLOWLY[1:])
    # The workers start elsewhere, as they would on another machine.
    os.chdir(folder / "serial")
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster:
        os.chdir(folder)
        workers = [psutil.Process(nanny.pid) for nanny in cluster.workers.values()]
        command = ["replay", "in", "-c", "radio.toml", "-o", "out", "--scheduler", cluster.scheduler_address]
        with subprocess.Popen([*rtbf_command, *command, *SLOWLY]) as process:
            wait_for(lambda: writer_of_a_draft(workers)).kill()
        workers = [psutil.Process(nanny.pid) for nanny in cluster.workers.values()]
        with subprocess.Popen([*rtbf_command, *command, *SLOWLY, "--force"]) as interrupted:
            wait_for(lambda: writer_of_a_draft(workers))
            interrupted.terminate()
    assert (process.returncode, interrupted.returncode) == (0, 143)
    assert contents("out") == expected
    assert not drafts()


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "tcp://127.0.0.1", "tcp://127.0.0.1:port"])
def test_a_malformed_scheduler_address_is_named(address, folder, capsys):
    pytest.importorskip("distributed")
    assert rtbf("replay", "in", "-c", "radio.toml", "-o", "out", "--scheduler", address) == 2
    assert "must look like tcp://" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["wav", "flac", "sigmf", "raw"])
def test_every_format_is_the_same_from_run_to_run(folder, suffix):
    runs = []
    for out in "first", "second":
        assert rtbf("replay", "in", "-c", "radio.toml", "-o", out, "--format", suffix) == 0
        runs.append({path.name: path.read_bytes() for path in Path(out).glob("[abc].*")})
    assert len(runs[0]) >= 3
    assert runs[0] == runs[1]


def test_files_that_fail_together_are_all_accounted_for(folder, capsys):
    for name in "left", "right":
        np.save(f"in/{name}.npy", np.ones(100, complex))
    assert rtbf("replay", "in", "-c", "radio.toml", "-o", "out") == 2
    assert "left.npy to right.npy (2 files) has 2 channels" in capsys.readouterr().err
    assert len(contents("out")) == 3


def test_paths_that_lead_nowhere_are_reported_and_do_not_stop_the_rest(folder, capsys):
    Path("in/dangling.npy").symlink_to("absent.npy")
    Path("in/loop.npy").symlink_to("loop.npy")
    assert rtbf("replay", "in", "x" * 300 + "/long.npy", "-c", "radio.toml", "-o", "out") == 2
    assert "3 written, 0 up to date, 3 failed" in capsys.readouterr().out
