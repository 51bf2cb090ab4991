"""A watch cleans files as they arrive. The tests act between its looks at the folder."""

import gc
import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from images import hot, recorded, spot_fields, warm_pixels
from numpy.testing import assert_array_equal
from outputs import assert_all_agree, report_rows

from napari_unsalt import InputError, calibrate
from napari_unsalt.cli import main
from napari_unsalt.io import clean_files
from napari_unsalt.io._batch import arrivals, output_folder, watch
from napari_unsalt.io._batch.dataset import growing

WARM = warm_pixels(96) / 5  # most are too faint to be found in one frame
FIELDS = recorded(spot_fields(30, side=96), WARM)


class Stop(Exception):
    pass


@pytest.fixture(autouse=True)
def quick(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    monkeypatch.setattr(arrivals, "REST", 0.05)
    monkeypatch.setattr(watch, "POLL", 0.02)
    monkeypatch.setattr(watch, "QUIET", 1000)
    monkeypatch.setattr(output_folder, "_REPORT_INTERVAL", 0)
    monkeypatch.setattr(output_folder, "_REPORT_SHARE", 1)
    monkeypatch.setattr(growing, "sample_size", lambda _: 12)


def watching(script, inputs="in", **options):
    """Watch while a generator acts. It yields conditions to wait for, and gets the outcomes."""
    outcomes, deadline = [], time.monotonic() + 100
    steps, condition = script(outcomes), lambda: True

    def progress(_):
        nonlocal condition
        assert time.monotonic() < deadline
        if condition() and (condition := next(steps, None)) is None:
            raise Stop

    with pytest.raises(Stop):
        clean_files(
            inputs, "out", watch=True, progress=progress, finished=outcomes.append, **options
        )
    return outcomes


def a_while():
    end = time.monotonic() + 0.4
    return lambda: time.monotonic() > end


def arrive(numbers, fields=FIELDS):
    for number in numbers:
        tifffile.imwrite(f"in/{number:02}.tif", fields[number])


def outputs(folder="out"):
    return np.array([tifffile.imread(path) for path in sorted(Path(folder).glob("??.tif"))])


def share_repaired(fields=FIELDS):
    return (outputs() != fields[: len(outputs())])[:, WARM > 20].mean(axis=1)


def reported():
    return [row["file"] for row in report_rows()] if Path("out/unsalt-report.csv").exists() else []


def test_the_first_files_wait_for_the_camera_and_the_later_ones_do_not():
    def script(outcomes):
        arrive(range(11))
        yield a_while()
        assert not outcomes
        arrive([11])
        yield lambda: len(outcomes) == 12
        arrive([12])
        yield lambda: len(reported()) == 13
        yield lambda: "13 of 13 files" in Path("out/unsalt-report.html").read_text()
        assert "learned 1: " in Path("out/unsalt-report.html").read_text()

    watching(script, extras=["mask", "changes"])
    assert share_repaired().min() > 0.85
    assert_all_agree()


def test_files_that_could_not_wait_are_cleaned_again_also_after_a_restart(monkeypatch):
    monkeypatch.setattr(watch, "QUIET", 0.1)

    def until(*counts):
        def script(outcomes):
            for count in counts:
                arrive(range(len(os.listdir("in")), count))
                yield lambda n=count: any(o.name == f"{n - 1:02}.tif" for o in outcomes)
                yield a_while()

        return script

    watching(until(2))
    assert share_repaired().max() < 0.8
    assert any("more files" in "".join(o.warnings) for o in watching(until(7, 14)))
    slowly = outputs()
    assert share_repaired().min() > 0.85
    assert {outcome.status for outcome in watching(until(14))} == {"skipped"}
    watching(until(14), overwrite=True)  # as if they had all come at once
    assert_array_equal(outputs(), slowly)
    assert sorted(reported()) == sorted(os.listdir("in"))


def test_a_camera_that_shows_only_in_later_files_is_learned_then():
    fields = np.concatenate([recorded(spot_fields(12, side=96, seed=7)), FIELDS[:12]])

    def script(outcomes):
        arrive(range(24), fields)
        yield lambda: any(o.name == "23.tif" for o in outcomes)

    watching(script)
    assert share_repaired(fields)[12:].min() > 0.85
    assert_array_equal(outputs()[:12], fields[:12])


def test_with_a_camera_no_file_waits():
    def script(outcomes):
        Path("in/well").mkdir()
        tifffile.imwrite("in/well/a.tif", FIELDS[0])
        yield lambda: reported() == ["well/a.tif"]

    camera = calibrate(recorded(np.zeros((16, 96, 96)), WARM))
    (outcome,) = watching(script, "in/**/*.tif", camera=camera)
    assert outcome.channels[0].camera == "given"


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
def test_a_file_is_taken_when_it_is_whole_and_again_when_it_grows(name):
    movie, save = hot((9, 64, 64))[0], np.save if name == "a.npy" else tifffile.imwrite
    save(name, movie[:5])
    content = Path(name).read_bytes()

    def script(outcomes):
        for length in (0, 6, len(content) // 2):
            Path("in", name).write_bytes(content[:length])
            yield a_while()
        assert not outcomes
        Path("in", name).write_bytes(content)
        yield lambda: outcomes
        save(f"in/{name}", movie)
        yield lambda: len(outcomes) == 2

    assert {each.status for each in watching(script, each_file_alone=True)} == {"done"}
    assert [row["pixels"] for row in report_rows()] == [str(movie.size)]


def test_a_file_that_stays_incomplete_fails_until_it_is_mended(monkeypatch):
    monkeypatch.setattr(arrivals, "PATIENCE", 0.2)

    def script(outcomes):
        Path("in/00.tif").write_bytes(b"II*\0")
        yield lambda: reported()
        assert report_rows()[0]["error"]
        arrive([0])
        yield lambda: not report_rows()[0]["error"]

    assert [each.status for each in watching(script, each_file_alone=True)] == ["failed", "done"]


def test_a_companion_that_comes_after_its_image_is_copied():
    def script(outcomes):
        arrive([0])
        yield lambda: outcomes
        for text in ("open", "and closed"):
            Path("in/metadata.txt").write_text(text)
            yield (
                lambda text=text: (
                    Path("out/metadata.txt").exists()
                    and Path("out/metadata.txt").read_text() == text
                )
            )

    assert len(watching(script, each_file_alone=True)) == 1


def test_the_report_gains_rows_and_keeps_a_users_note_and_accents():
    def script(outcomes):
        for count, name in enumerate(["a", "b", "\xe4", "\xf6", "c", "d"], 1):
            if name == "d":
                with Path("out/unsalt-report.csv").open("a") as file:
                    file.write("my note")
            tifffile.imwrite(f"in/{name}.tif", FIELDS[0])
            yield lambda name=name: f"{name}.tif" in reported()
            assert len(reported()) == count + (name == "d")

    watching(script, each_file_alone=True)
    assert "my note" in reported()
    assert Path("out/unsalt-report.csv").read_bytes().count(b"\xef\xbb\xbf") == 1


def test_an_input_that_is_out_of_reach_for_a_while_loses_no_file():
    def script(outcomes):
        arrive(range(3))
        yield a_while()
        Path("in").rename("away")
        yield a_while()
        Path("away").rename("in")
        arrive(range(3, 12))
        yield lambda: len(outcomes) == 12

    assert {each.status for each in watching(script)} == {"done"}


def test_an_output_folder_that_is_the_input_is_not_written_to():
    arrive([0])

    def stop(outcome):
        raise Stop(outcome.message)

    with pytest.raises(Stop, match="would overwrite an input"):
        clean_files("in", "in", watch=True, finished=stop, each_file_alone=True)
    assert os.listdir("in") == ["00.tif"]


def test_a_mistake_is_named_at_once(capsys):
    with pytest.raises(InputError, match=r"no .*inn to watch"):
        clean_files("inn", "out", watch=True)
    assert main(["in", "-o", "out", "--watch", "--save-camera", "camera.tif"]) == 2
    assert "no one camera to save" in capsys.readouterr().err


@pytest.mark.slow
def test_it_keeps_little_of_each_file(monkeypatch):
    monkeypatch.setattr(output_folder, "_REPORT_SHARE", 0.02)
    held = []

    def script(outcomes):
        for start in (0, 100):
            for number in range(start, start + 100):
                np.save(f"in/{number}.npy", FIELDS[0, :16, :16])
            yield lambda: len(outcomes) == 100
            outcomes.clear()
            yield a_while()
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
            tracemalloc.start()

    try:
        watching(script, mask=np.eye(16, dtype=bool))
    finally:
        tracemalloc.stop()
    assert held[1] < 100 * 4000


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="Windows has no such signal")
def test_ctrl_c_ends_the_command_with_its_report_up_to_date():
    arrive([0])
    Path("in/notes.docx").touch()
    command = [
        sys.executable,
        "-m",
        "napari_unsalt",
        "in",
        "-o",
        "out",
        "--watch",
        "--each-file-alone",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

    def heed_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, preexec_fn=heed_ctrl_c, **pipes) as run:
        next(line for line in run.stdout if line.startswith("00.tif"))
        run.send_signal(signal.SIGINT)
        out, errors = run.communicate(timeout=60)
    assert (run.returncode, "Traceback" in errors) == (130, False)
    assert "1 done. Passed over: 1 .docx" in out
    assert reported() == ["00.tif"]
    assert (
        json.loads(Path("out/unsalt-record.jsonl").read_text().splitlines()[-1])["entry"] == "end"
    )
    assert not list(Path("out").glob(".*"))
