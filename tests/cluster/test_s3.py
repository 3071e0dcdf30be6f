"""Archive, store and output on moto's S3 server."""

import json
import shutil
import sys

import fsspec
import pandas as pd
import pytest
import s3fs
import xarray

import tfpipe
from tests.cluster.support import Processes, free_port, listens, make_study, record
from tests.simulated import PROJECT
from tfpipe.cli import main
from tfpipe.io.folder import Folder
from tfpipe.io.locations import Unreachable
from tfpipe.store.lock import StoreBusy, locked
from tfpipe.store.writer import Writer, open_writer

HOLD = """
import sys, threading
from tfpipe.io.folder import Folder
from tfpipe.store.lock import locked
with locked(Folder(sys.argv[1])):
    print("holding", flush=True)
    threading.Event().wait()
"""


@pytest.fixture(scope="module", autouse=True)
def s3(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("s3"), free_port()
    variables = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(folder / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "none"),
    }
    with pytest.MonkeyPatch.context() as patch, Processes(folder) as processes:
        for name, value in variables.items():
            patch.setenv(name, value)
        server = processes.python("moto.server", "--host", "127.0.0.1", "--port", port)
        processes.until(server, lambda: listens(port))
        s3fs.S3FileSystem.clear_instance_cache()
        system = s3fs.S3FileSystem(use_listings_cache=False)
        system.mkdir("lab")
        yield system
        s3fs.S3FileSystem.clear_instance_cache()


def test_a_study_runs_from_s3_to_s3_as_it_does_on_disk(s3, processes, tmp_path):
    study = make_study(tmp_path)
    s3.put(str(tmp_path / "archive"), "lab/archive", recursive=True)
    s3.put(str(study), "lab/study.toml")
    _, address = processes.scheduler()
    processes.worker(address, "only", "--no-nanny")
    options = {"scheduler": address, "settle": 0}
    tfpipe.run(study, out=tmp_path / "out", **options)
    assert tfpipe.run("s3://lab/study.toml", out="s3://lab/out", **options)["computed"] == 12
    assert s3.cat("lab/out/results.csv") == (tmp_path / "out/results.csv").read_bytes()
    stores = "s3://lab/out/store.zarr", tmp_path / "out/store.zarr"
    xarray.testing.assert_equal(*(xarray.open_zarr(store, group="stft") for store in stores))
    assert tfpipe.open_store(stores[0]).select("stft", label="fast").notnull().sum() == 6 * 12 * 8
    assert main(["store", "verify", stores[0]]) == 0

    s3.put(str(record(tmp_path / "archive", "fast/new")), "lab/archive/fast/new.txt")
    s3.rm("lab/archive/slow/0.txt")
    summary = tfpipe.ingest("s3://lab/study.toml", out="s3://lab/out", **options)
    assert (summary["computed"], summary["reused"]) == (1, 11)
    assert (xarray.open_zarr(stores[0], group="stft").record != "").sum() == 12

    expected = tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "archive/fast")
    command = [
        "predict",
        "s3://lab/out/model.tfpipe",
        "s3://lab/archive/fast",
        "--out",
        "s3://lab/scores.csv",
    ]
    for _ in range(2):
        assert main([*command, "--only-new", "--scheduler", address]) == 0
        pd.testing.assert_frame_equal(pd.read_csv("s3://lab/scores.csv", dtype={"record": str}), expected)


def test_a_second_writer_is_refused_until_the_first_is_killed(processes):
    store = Folder("s3://lab/held.zarr")
    holder = processes.start(sys.executable, "-c", HOLD, store.url)
    processes.until(holder, lambda: "holding" in holder.output())
    with pytest.raises(StoreBusy, match=f"process {holder.pid}"), open_writer(store):
        pass
    processes.kill(holder)
    for _ in range(2):  # after a kill, and after an orderly end
        with open_writer(store) as writer:
            writer.commit()


def edit_lease(store, **changes):
    leases = store / "_tfpipe/leases"
    name = max(leases.files())
    leases.write(name, json.dumps(json.loads(leases.read(name)) | changes).encode())


def test_a_lease_from_another_machine_holds_until_it_runs_out(monkeypatch):
    monkeypatch.setattr("tfpipe.store.lock.LEASE_SECONDS", 6000)  # so that no renewal undoes the edits
    store = Folder("s3://lab/stalled.zarr")
    with open_writer(store) as stalled:
        edit_lease(store, host="elsewhere", space="elsewhere", pid=2**22 + 1)
        with pytest.raises(StoreBusy, match="elsewhere"), locked(store):
            pass
        edit_lease(store, until=0)
        with locked(store), pytest.raises(StoreBusy, match="taken over"):
            stalled.commit()


def test_of_two_writers_who_find_the_store_free_only_one_gets_it(monkeypatch):
    store = Folder("s3://lab/raced.zarr")
    with locked(store):
        monkeypatch.setattr(Folder, "files", lambda _: {})  # what the second saw a moment earlier
        with pytest.raises(StoreBusy), locked(store):
            pass


def test_a_commit_never_replaces_one_that_its_writer_has_not_seen():
    store = Folder("s3://lab/overtaken.zarr")
    with open_writer(store) as writer:
        theirs = store.read("zarr.json") + b" "
        store.write("zarr.json", theirs)
        with pytest.raises(FileExistsError):
            writer.commit()
    assert store.read("zarr.json") == theirs


def test_a_first_commit_never_replaces_another_writers(monkeypatch):
    store = Folder("s3://lab/founded.zarr")
    with locked(store) as permit:
        store.write("zarr.json", b"theirs")
        monkeypatch.setattr(Folder, "exists", lambda *_: False)  # what this writer saw a moment earlier
        with pytest.raises(FileExistsError):
            Writer(permit)
    assert store.read("zarr.json") == b"theirs"


def test_a_missing_bucket_is_named(study, capsys):
    assert main(["ingest", str(study), "--out", "s3://nowhere/out"]) == 2
    assert "bucket of s3://nowhere" in capsys.readouterr().err


def test_a_silent_server_is_not_taken_for_an_empty_store(monkeypatch):
    silent = {"endpoint_url": f"http://127.0.0.1:{free_port()}"}
    monkeypatch.setitem(
        fsspec.config.conf, "s3", silent | {"config_kwargs": {"retries": {"max_attempts": 0}}}
    )
    store = Folder("s3://lab/out/store.zarr")
    with pytest.raises(Unreachable):
        store.exists("zarr.json")


def test_an_export_goes_to_the_bucket(s3, tmp_path, monkeypatch):
    shutil.unpack_archive(PROJECT / "tests/formats/store-1.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    for target in ("s3://lab/exports/[a].csv", "here.csv"):
        assert main(["store", "query", "out/store.zarr", "--band", "all=0:32", "--out", target]) == 0
    assert s3.cat_file("lab/exports/[a].csv") == (tmp_path / "here.csv").read_bytes()
    assert not (tmp_path / "s3:").exists()


def test_compact_deletes_a_removed_patient_or_fails(s3, processes, study, tmp_path, capsys):
    """The path has a bracket, and for a while the bucket's policy forbids deleting."""
    s3.mkdir("ward")
    store, (_, address) = "s3://ward/[2026]/store.zarr", processes.scheduler()
    processes.worker(address, "only", "--no-nanny")
    options = {"out": tmp_path / "out", "store": store, "scheduler": address, "settle": 0}
    secret = record(tmp_path / "archive", "fast/Zimmermann")
    tfpipe.ingest(study, **options)
    secret.unlink()
    rules = [
        {"Effect": effect, "Principal": "*", "Action": action, "Resource": "arn:aws:s3:::ward/*"}
        for effect, action in (("Deny", "s3:DeleteObject"), ("Allow", "s3:*"))
    ]
    s3.call_s3(
        "put_bucket_policy", Bucket="ward", Policy=json.dumps({"Version": "2012-10-17", "Statement": rules})
    )
    assert tfpipe.ingest(study, **options)["removed"] == 1
    assert "refused to delete" in " ".join(tfpipe.ingest(study, **options)["warnings"])
    assert main(["store", "compact", store]) == 2
    assert "may still hold removed recordings" in capsys.readouterr().err
    s3.call_s3("delete_bucket_policy", Bucket="ward")
    assert main(["store", "compact", store]) == 0
    files = Folder(store).files()
    assert [name for name in files if b"Zimmermann" in Folder(store).read(name)] == []
    assert [name for name in files if name.startswith("stft/cube/c")] == ["stft/cube/c.0.0.0.0"]
    assert xarray.open_zarr(store, group="stft").sizes["segment"] == 12
