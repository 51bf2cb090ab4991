import pickle

import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile
from distributed import Client, LocalCluster
from images import hot, recorded, spot_fields, warm_pixels
from numpy.testing import assert_array_equal

from napari_unsalt import denoise
from napari_unsalt._run import stream
from napari_unsalt.cli import main
from napari_unsalt.io import clean_files, save_mask

STACK, TRUTH = hot((40, 96, 96))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_the_lazy_graph_runs_on_worker_processes(client):
    result = denoise(da.from_array(STACK[:6], (2, 50, 50)), volume=True)
    assert_array_equal(
        client.compute(result.denoised).result(), denoise(STACK[:6], volume=True).denoised
    )


def test_the_command_runs_on_a_cluster(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", STACK[:5], compression="zlib")
    save_mask("m.tif", TRUTH[0])
    assert (
        main(["a.tif", "-o", "b.tif", "--mask", "m.tif", "--scheduler", client.scheduler.address])
        == 0
    )
    assert_array_equal(tifffile.imread("b.tif"), denoise(STACK[:5], mask=TRUTH[0]).denoised)


def test_a_worker_splits_an_alpha_channel_too(client, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.dstack(STACK[:4]), photometric="rgb", extrasamples=[2])
    for name, scheduler in (("here", None), ("there", client.scheduler.address)):
        clean_files(tmp_path / "a.tif", tmp_path / name, extras=["cartoon"], scheduler=scheduler)
    here, there = (next((tmp_path / name).glob("*cartoon*")) for name in ("here", "there"))
    assert_array_equal(tifffile.imread(here), tifffile.imread(there))


def test_a_folder_of_frames_runs_on_a_cluster(client, tmp_path):
    (tmp_path / "in").mkdir()
    for number, frame in enumerate(recorded(spot_fields(8), warm_pixels())):
        np.save(tmp_path / f"in/{number}.npy", frame)
    for name, scheduler in (("here", None), ("there", client.scheduler.address)):
        clean_files(tmp_path / "in", tmp_path / name, scheduler=scheduler)
    assert_array_equal(*(np.load(tmp_path / name / "3.npy") for name in ("here", "there")))


def test_a_worker_may_die_midway(client, tmp_path, caplog):
    # The scheduler's message about lost keys fails to format, which pytest would raise.
    caplog.set_level("CRITICAL", "distributed.scheduler")
    np.save(tmp_path / "a.npy", STACK)
    victims = [next(iter(client.cluster.workers.values())).pid]

    def kill_one(share):
        if share > 0.2 and victims:
            psutil.Process(victims.pop()).kill()

    (outcome,) = clean_files(
        tmp_path / "a.npy",
        tmp_path / "b.npy",
        scheduler=client.scheduler.address,
        progress=kill_one,
    )
    assert (outcome.status, victims) == ("done", []), outcome.message
    assert_array_equal(np.load(tmp_path / "b.npy"), denoise(STACK).denoised)
    client.wait_for_workers(2)


@pytest.mark.slow
def test_workers_return_repairs_and_not_planes(client, tmp_path, monkeypatch):
    sizes, in_order = [], stream._in_order

    def weighed(*arguments):
        for slab in in_order(*arguments):
            sizes.append(len(pickle.dumps(slab)))
            yield slab

    monkeypatch.setattr(stream, "_in_order", weighed)
    np.save(tmp_path / "a.npy", STACK)
    clean_files(tmp_path / "a.npy", tmp_path / "b.npy", scheduler=client.scheduler.address)
    assert 0 < sum(sizes) < STACK.nbytes / 5


def test_a_cluster_without_workers_and_a_lost_scheduler_are_named(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("napari_unsalt.io._batch.cluster._TIMEOUT", 1)
    caplog.set_level("CRITICAL", "distributed")
    caplog.set_level("WARNING", "napari_unsalt")
    (tmp_path / "in").mkdir()
    for name in "ab":
        np.save(tmp_path / f"in/{name}.npy", STACK[0])
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, **options) as cluster:
        outcomes = clean_files(
            tmp_path / "in",
            tmp_path / "out",
            scheduler=cluster.scheduler_address,
            progress=lambda _: "has no workers" in caplog.text and cluster.close(),
        )
    assert ["was lost. Start it again" in outcome.message for outcome in outcomes] == [True] * 2
