import csv
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from images import doubtful_specks, hot, smooth
from numpy.testing import assert_array_equal

from napari_unsalt import add_noise, denoise, load_settings, save_settings
from napari_unsalt.cli import main
from napari_unsalt.io import save_mask

IMAGE, TRUTH = hot((48, 56))
COMMAND = [sys.executable, "-m", "napari_unsalt"]
posix = pytest.mark.skipif(os.name != "posix", reason="Windows has no such signals and limits")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


BESIDE = "unsalt-record.jsonl", "unsalt-report.html"


def put(folder, *names, image=IMAGE):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, image, photometric="minisblack")


def files(folder):
    paths = (p for p in folder.rglob("*") if p.is_file() and p.name not in BESIDE)
    return sorted(p.relative_to(folder).as_posix() for p in paths)


def report(path="out/unsalt-report.csv"):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_folder_as_people_have_it(folder, capsys):
    names = ["=1+1.tif", "a/x.TIF", "b/x.TIF", "é [1] z.tiff"]
    put(folder / "in", *names)
    for stray in ("Thumbs.db", "._x.tif", "notes.txt", "bad.tif"):
        (folder / "in" / stray).write_text("not an image")
    assert main(["in", "-o", "out"]) == 1
    assert "bad.tif: failed" in capsys.readouterr().err
    assert files(folder / "out") == sorted([*names, "unsalt-report.csv"])
    rows = {row["file"]: row for row in report()}
    assert rows["bad.tif"]["error"]
    row = rows["'=1+1.tif"]
    assert (row["noise"], int(row["pixels_repaired"])) == ("hot-pixels", TRUTH.sum())
    assert float(row["estimated_rmse"]) == pytest.approx(denoise(IMAGE).estimated_rmse, rel=1e-3)


@pytest.mark.parametrize("inputs", [["in/*/x.tif"], ["in/**/*.tif"], ["in/a", "in/b/x.tif"]])
def test_the_same_name_in_two_folders_does_not_clash(folder, inputs):
    put(folder / "in", "a/x.tif", "b/x.tif")
    assert main([*inputs, "-o", "out"]) == 0
    assert files(folder / "out") == ["a/x.tif", "b/x.tif", "unsalt-report.csv"]


def test_a_rerun_does_only_what_is_missing_and_keeps_the_report(folder):
    put(folder, "in/a.tif", "in/b.tif")
    assert main(["in", "-o", "in/out"]) == 0
    earlier = (folder / "in/out/a.tif").stat()
    (folder / "in/out/b.tif").unlink()
    assert main(["in", "-o", "in/out"]) == 0
    assert files(folder / "in/out") == ["a.tif", "b.tif", "unsalt-report.csv"]
    assert (folder / "in/out/a.tif").stat().st_mtime_ns == earlier.st_mtime_ns
    assert [row["file"] for row in report("in/out/unsalt-report.csv")] == ["a.tif", "b.tif"]
    assert main(["in", "-o", "in/out", "--overwrite"]) == 0
    assert_array_equal(tifffile.imread("in/out/a.tif"), denoise(IMAGE).denoised)


@pytest.mark.parametrize(
    "arguments",
    [
        "in/a.tif -o in/a.tif",
        "in -o in",
        "in -o link",
        "in/a.tif -o hard.tif",
        "in -o out --report in/a.tif",
        "in/a_mask.tif -o in/a.tif --mask in/a.tif",
        "in/a.tif -o a.png",
        "in -o one.tif",
    ],
)
def test_an_input_is_never_overwritten(folder, arguments):
    put(folder, "in/a.tif", "in/a_mask.tif")
    if "link" in arguments and os.name == "nt":
        pytest.skip("Windows allows symbolic links only to administrators")
    if "link" in arguments:
        (folder / "link").symlink_to("in")
    (folder / "hard.tif").hardlink_to("in/a.tif")
    before = (folder / "in/a.tif").read_bytes()
    main([*arguments.split(), "--overwrite"])
    assert (folder / "in/a.tif").read_bytes() == (folder / "in/a_mask.tif").read_bytes() == before
    assert files(folder / "in") == ["a.tif", "a_mask.tif"]
    assert not {"a.png", "one.tif"} & {*files(folder)}


def test_an_extra_output_does_not_replace_another_files_output(folder, capsys):
    put(folder, "in/a.tif", "in/a_mask.tif")
    assert main(["in", "-o", "out", "--save-mask", "--overwrite"]) == 1
    assert "same output" in capsys.readouterr().err


def test_a_report_that_is_not_ours_is_left(folder):
    put(folder, "a.tif")
    (folder / "mine.csv").write_text("a;b\n")
    assert main(["a.tif", "-o", "b.tif", "--report", "mine.csv"]) == 0
    assert (folder / "mine.csv").read_text() == "a;b\n"
    assert len(report("mine-2.csv")) == 1


def test_saved_settings_give_the_pixels_of_the_function(folder):
    noisy = add_noise(smooth((3, 48, 56)).astype(np.uint8), 0.3)
    put(folder, "a.tif", image=noisy)
    save_settings("s.json", method="nonlocal", channel_axis=0)
    assert main(["a.tif", "-o", "out", "--settings", "s.json"]) == 0
    assert_array_equal(
        tifffile.imread("out/a.tif"), denoise(noisy, **load_settings("s.json")).denoised
    )
    assert [row["channel"] for row in report()] == ["0", "1", "2"]
    assert (
        main(["a.tif", "-o", "b.tif", "--settings", "s.json", "--method", "sft-lp", "--p1", "1"])
        == 0
    )
    assert_array_equal(tifffile.imread("b.tif"), denoise(noisy, method="sft-lp", p1=1).denoised)


def test_a_saved_mask_replaces_detection(folder):
    put(folder, "a.tif", image=np.stack([IMAGE] * 2))
    save_mask("m.tif", np.eye(48, 56))
    assert main(["a.tif", "-o", "b.tif", "--mask", "m.tif"]) == 0
    assert_array_equal(tifffile.imread("b.tif")[1], denoise(IMAGE, mask=np.eye(48, 56)).denoised)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("missing.tif", 1, "no such file"),
        ("*.png", 2, "no image"),
        ("a.tif --axes TYX", 1, "does not fit"),
        ("a.tif --axes AB", 2, "axes are 'AB'"),
        ("a.tif --sensitivity 99", 2, "from 0.1 to 4"),
        ("a.tif --settings none.json", 2, "none.json"),
        ("a.tif --mask none.tif", 2, "Cannot read the mask"),
        ("a.tif --max-plane-megapixels 0.001", 1, "beyond the limit"),
    ],
)
def test_a_mistake_is_named(folder, capsys, arguments, status, cause):
    put(folder, "a.tif")
    assert main([*arguments.split(), "-o", "out"]) == status
    assert cause in capsys.readouterr().err


def heed_ctrl_c():
    """A shell's background job ignores Ctrl-C, and its children would too."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.slow
@posix
@pytest.mark.parametrize("sign", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_an_interrupted_run_leaves_no_part_of_an_output(folder, sign):
    put(folder, "a.tif", image=add_noise(smooth((8, 256, 256)).astype(np.uint8), 0.3))
    slow = ["--method", "sft-lp", "--max-iter", "100000", "--tol", "0"]
    with subprocess.Popen([*COMMAND, "a.tif", "-o", "out", *slow], preexec_fn=heed_ctrl_c) as run:
        while not list(folder.glob("out/.*.partial")) and run.poll() is None:
            time.sleep(0.02)
        time.sleep(0.2)
        run.send_signal(getattr(signal, sign))
        try:
            assert run.wait(60) == (-9 if sign == "SIGKILL" else 130)
        finally:
            run.kill()
    assert len(files(folder / "out")) == (sign == "SIGKILL")  # a hidden draft
    assert main(["a.tif", "-o", "out"]) == 0
    assert files(folder / "out") == ["a.tif", "unsalt-report.csv"]


def test_a_terminal_gets_a_progress_bar(folder, capsys, monkeypatch):
    put(folder, "a.tif")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["a.tif", "-o", "out"]) == 0
    printed = capsys.readouterr()
    assert "0% |" in printed.err
    assert "a.tif: " in printed.out


@posix
def test_ctrl_c_while_it_starts_prints_no_traceback():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "a.tif", "-o", "out"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c
    ) as run:
        next(line for line in run.stderr if "numpy" in line)
        run.send_signal(signal.SIGINT)
        assert "Traceback" not in run.stderr.read()
        assert run.wait(60) == 130


@posix
def test_a_full_disk_keeps_the_earlier_output(folder):
    put(folder, "a.tif", "out/a.tif", image=hot((4, 512, 512))[0])
    before = (folder / "out/a.tif").read_bytes()
    limited = ["sh", "-c", 'ulimit -f 2000; exec "$@"', "sh", *COMMAND]
    run = subprocess.run(
        [*limited, "a.tif", "-o", "out", "--overwrite"], capture_output=True, text=True
    )
    assert run.returncode == 1
    assert "disk" in run.stderr
    assert (folder / "out/a.tif").read_bytes() == before
    assert files(folder / "out") == ["a.tif", "unsalt-report.csv"]


def test_doubt_and_idle_settings_are_told_and_reported(folder, capsys):
    put(folder / "in", "a.tif", image=doubtful_specks().astype(np.uint16))
    assert main(["in", "-o", "out", "--p1", "0.9", "--mosaic", "none"]) == 0
    out, err = capsys.readouterr()
    (row,) = report()
    assert int(row["pixels_doubtful"]) > 500
    assert "hot-pixels" in row["note"]
    assert row["note"] in out
    assert "a.tif: warning. p1 has no effect" in err


@pytest.mark.parametrize("option", ["--camera", "--darks", "--defects", "--settings", "-o"])
def test_a_second_value_for_an_option_is_refused(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["a.tif", option, "first", option, "second"])
    assert "is given twice" in capsys.readouterr().err


@pytest.mark.parametrize("more", [[], pytest.param(["--help"], marks=pytest.mark.slow)])
def test_a_reader_that_goes_away_stops_nothing(folder, more):
    put(folder / "in", "a.tif", "b.tif")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "in", "-o", "out", *more], **pipes) as run:
        run.stdout.close()
        assert b"Error" not in run.stderr.read()
    assert run.returncode == 0
    assert more or [row["file"] for row in report()] == ["a.tif", "b.tif"]
