"""Crashes, a full disk, damage and a second writer."""

import errno
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import tfpipe
from tests import simulated
from tests.mishaps import failing
from tests.simulated import assert_holds_the_archive, ingest
from tfpipe.cli import main
from tfpipe.io.folder import Folder
from tfpipe.store.lock import StoreBusy
from tfpipe.store.writer import open_writer

SLOW_INGEST = """
import sys, tfpipe, tfpipe.workflow.ingest.computing as ingest, tfpipe.store.layout as layout, distributed
ingest.WAVE_BYTES, layout.CHUNK_BYTES = 6000, 2048
tfpipe.ingest(sys.argv[1], out=sys.argv[2], scheduler=sys.argv[3], settle=0)
"""


def stored(folder):
    path = folder / "out/store.zarr/zarr.json"
    groups = json.loads(path.read_text())["attributes"]["tfpipe"]["groups"] if path.exists() else {}
    return groups["stft"]["live"] if groups else 0


def test_kill_9_at_random_moments_loses_nothing_that_was_committed(tmp_path, scheduler):
    study, random = simulated.archive(tmp_path, subjects=60), np.random.default_rng(0)
    for _ in range(4):
        before = stored(tmp_path)
        process = subprocess.Popen([sys.executable, "-c", SLOW_INGEST, study, tmp_path / "out", scheduler])
        while stored(tmp_path) == before and process.poll() is None:
            time.sleep(0.005)
        committed = stored(tmp_path)
        time.sleep(random.uniform(0, 0.15))
        process.kill()
        assert process.wait() == -9
        assert before < committed <= stored(tmp_path) < 240
        assert_holds_the_archive(tmp_path, whole=False)
    kept = stored(tmp_path)
    assert ingest(study, scheduler)["reused"] == kept
    assert_holds_the_archive(tmp_path)
    assert main(["store", "verify", str(tmp_path / "out/store.zarr")]) == 0


def test_a_failure_at_any_write_of_an_update_leaves_a_sound_store(tmp_path, scheduler, monkeypatch):
    """The update drops rows, adds rows and compacts. Every third of the client's writes fails in turn."""
    study = simulated.archive(tmp_path, subjects=3)
    ingest(study, scheduler)
    shutil.copytree(tmp_path / "out", tmp_path / "before")
    (tmp_path / "archive/slow/000_0.txt").rename(tmp_path / "removed.txt")
    simulated.write(tmp_path / "archive/fast/001_5.txt", simulated.signal("fast", 5))
    write = Folder.write
    for fails_at in itertools.count(0, 3):
        shutil.rmtree(tmp_path / "out")
        shutil.copytree(tmp_path / "before", tmp_path / "out")
        writes = itertools.count()

        def failing(*arguments, writes=writes, fails_at=fails_at, **options):
            if next(writes) >= fails_at:
                raise OSError(errno.ENOSPC, "No space left on device")
            write(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(Folder, "write", failing)
            try:
                ingest(study, scheduler)
                break
            except OSError:
                shutil.copy(tmp_path / "removed.txt", tmp_path / "archive/slow/000_0.txt")
        assert_holds_the_archive(tmp_path, whole=False)
        assert stored(tmp_path) >= 11
        (tmp_path / "archive/slow/000_0.txt").unlink()
        assert ingest(study, scheduler)["computed"] <= 1
        assert_holds_the_archive(tmp_path)
    assert fails_at > 20


def test_a_really_full_disk_gets_a_plain_message_and_the_next_run_finishes(tmp_path, scheduler, capsys):
    study, out = simulated.archive(tmp_path, subjects=40), tmp_path / "out"
    out.mkdir()
    if os.geteuid() or subprocess.run(["mount", "-t", "tmpfs", "-o", "size=300k", "tmpfs", out]).returncode:
        pytest.skip("mounting a small file system needs root")
    try:
        assert main(["ingest", str(study), "--out", str(out), "--scheduler", scheduler, "--settle", "0"]) == 1
        assert "free some space" in capsys.readouterr().err
        kept = stored(tmp_path)
        assert 0 < kept < 160
        assert_holds_the_archive(tmp_path, whole=False)
        subprocess.run(["mount", "-o", "remount,size=20m", out], check=True)
        assert ingest(study, scheduler)["reused"] == kept
        assert_holds_the_archive(tmp_path)
    finally:
        subprocess.run(["umount", "--lazy", out], check=True)


def flip_a_byte_unseen(path):
    before, content = path.stat(), bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0x55
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


HARM = {"missing": os.unlink, "emptied": lambda path: path.write_bytes(b""), "rotten": flip_a_byte_unseen}


@pytest.mark.parametrize("harm", HARM)
@pytest.mark.parametrize("victim", ["stft/cube/c/1/0/0/0", "stft/record/c/0", "catalog"])
def test_verify_finds_damage_and_the_next_run_mends_it(tmp_path, scheduler, capsys, harm, victim):
    study, store = simulated.archive(tmp_path), tmp_path / "out/store.zarr"
    ingest(study, scheduler)
    if victim == "catalog":
        victim = json.loads((store / "zarr.json").read_text())["attributes"]["tfpipe"]["groups"]["stft"][
            "catalog"
        ]
    HARM[harm](store / victim)
    with pytest.raises(SystemExit, match="1"):
        main(["store", "verify", str(store)])
    assert victim in capsys.readouterr().out
    assert ingest(study, scheduler)["computed"] == (
        8 if "cube" in victim else 0 if "record" in victim else 24
    )
    assert main(["store", "verify", str(store)]) == 0
    assert_holds_the_archive(tmp_path)


def test_a_query_refuses_a_rotten_chunk_and_a_run_mends_it_unasked(tmp_path, scheduler):
    study, store = simulated.archive(tmp_path), tmp_path / "out/store.zarr"
    ingest(study, scheduler)
    flip_a_byte_unseen(store / "stft/cube/c/0/0/0/0")
    with pytest.raises(tfpipe.InputError, match="missing or damaged"):
        tfpipe.open_store(store).select("stft").load()
    assert simulated.run(study, scheduler)["computed"] == 8
    assert_holds_the_archive(tmp_path)


def test_a_second_writer_is_refused(tmp_path, scheduler):
    study = simulated.archive(tmp_path)
    with open_writer(Folder(str(tmp_path / "out/store.zarr"))), pytest.raises(StoreBusy, match="another run"):
        ingest(study, scheduler)
    assert ingest(study, scheduler)["computed"] == 24


def test_readers_work_during_a_write(tmp_path, scheduler):
    study, counts = simulated.archive(tmp_path, subjects=2), set()
    ingest(study, scheduler)
    simulated.archive(tmp_path, subjects=40)
    writing = threading.Thread(target=ingest, args=(study, scheduler))
    writing.start()
    while writing.is_alive():
        counts.add(stored(tmp_path))
        assert_holds_the_archive(tmp_path, whole=False)
    assert counts - {8, 160}
    assert_holds_the_archive(tmp_path)


def test_a_store_of_a_later_format_is_left_alone(tmp_path, scheduler):
    study, root = simulated.archive(tmp_path), tmp_path / "out/store.zarr/zarr.json"
    ingest(study, scheduler)
    root.write_text(re.sub(r'"format": \d', '"format": 99', root.read_text()))
    with pytest.raises(tfpipe.InputError, match="Upgrade tfpipe"):
        ingest(study, scheduler)


def test_verify_lists_the_damage_of_a_store_that_it_cannot_write_to(tmp_path, scheduler, capsys):
    study, store = simulated.archive(tmp_path), tmp_path / "out/store.zarr"
    ingest(study, scheduler)
    flip_a_byte_unseen(store / "stft/cube/c/0/0/0/0")
    with failing(lambda call, path: ".partial" in path, errno.EROFS), pytest.raises(SystemExit, match="1"):
        main(["store", "verify", str(store)])
    assert "damaged: stft/cube/c/0/0/0/0\nThis could not be noted" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["cubes.csv", "cubes.parquet", "cubes.nc"])
def test_a_failed_export_leaves_the_last_good_one(tmp_path, scheduler, name):
    study, store, target = (
        simulated.archive(tmp_path),
        tmp_path / "out/store.zarr",
        tmp_path / "exports" / name,
    )
    ingest(study, scheduler)
    for _ in range(2):
        assert main(["store", "query", str(store), "--out", str(target)]) == 0
        mode, good = target.stat().st_mode, target.read_bytes()
        target.chmod(0o640)
    assert mode & 0o777 == 0o640
    flip_a_byte_unseen(store / "stft/cube/c/1/0/0/0")
    assert main(["store", "query", str(store), "--out", str(target)]) == 2
    assert (list(target.parent.iterdir()), target.read_bytes()) == ([target], good)
