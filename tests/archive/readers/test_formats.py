import shutil
import zipfile

import h5py
import numpy as np
import pytest
import soundfile
import wfdb
from scipy.io import savemat

from tests import exports
from tfpipe.archive import ArchiveSettings, find
from tfpipe.core.errors import InputError
from tfpipe.formats import FORMATS

SIGNAL = np.random.default_rng(0).integers(-2000, 2000, (2, 3000)) / 2048


def write_wfdb(folder, name, samples=SIGNAL, names=("I", "II"), **more):
    count = len(names)
    calibration = {"fmt": ["16"] * count, "adc_gain": [2048.0] * count, "baseline": [0] * count}
    wfdb.wrsamp(
        name, 100, ["mV"] * count, list(names), samples.T, write_dir=str(folder), **calibration, **more
    )


def write_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture
def every_format(tmp_path, write_edf):
    folder = tmp_path / "all"
    expected = {"e": write_edf("all/e.edf", seconds=30)[1], "b": write_edf("all/b.bdf", seconds=30)[1]}
    write_wfdb(folder, "w")
    wfdb.wrann("w", "atr", np.array([100, 1500]), ["+", "+"], aux_note=["(N", "(AF"], write_dir=str(folder))
    soundfile.write(folder / "s.wav", SIGNAL.T, 100, "FLOAT")
    soundfile.write(folder / "f.flac", (SIGNAL.T * 2**15).astype(np.int16), 100)
    savemat(folder / "m.mat", {"data": SIGNAL, "Fs": 100})
    write_mat73(folder / "h.mat", data=SIGNAL, fs=100.0)
    np.save(folder / "n.npy", SIGNAL)
    np.savetxt(folder / "t.csv", SIGNAL.T, delimiter=",")
    for name in ("v.vhdr", "l.set", "r_raw.fif"):
        exports.save(folder / name, ["C3", "C4"], SIGNAL, 100)
    (SIGNAL.T * 2**15).astype("<i2").tofile(folder / "p.dat")
    (folder / "p.lay").write_text(
        f"[FileInfo]\nFile=D:\\old\\other.dat\nFileType=Interleaved\nSamplingRate=100\nCalibration={2**-15}\n"
        "WaveformCount=2\nDataType=0\n[Patient]\nTestDate=unknown\n[ChannelMap]\nC3-Ref=1\nC4-Ref=2\n"
    )
    return folder, dict.fromkeys([*"wsfmhntvlp", "r_raw"], SIGNAL) | expected


@pytest.fixture
def bucket(monkeypatch):
    import fsspec.config
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {
        "key": "testing",
        "secret": "testing",
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    system = s3fs.S3FileSystem(**options)
    system.mkdir("recordings")
    yield system
    system.rm("recordings", recursive=True)
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def check_every_format(study, root, expected):
    assert {entry.format for entry in study(root=root).entries.values()} == set(FORMATS) - {
        "nihon"
    }  # nothing writes it
    assert set(study(root=root).entries) == set(expected)
    for name, values in expected.items():
        _, signals, _ = study({"seconds": 10}, root, files=f"{name}.*", sample_rate=100).cut(name)
        np.testing.assert_allclose(np.hstack(signals), values, atol=1e-4, err_msg=name)
    labelled = study({"seconds": 10}, root, files="w.hea", events={"file": "{record}.atr", "cover": 0.8})
    assert labelled.cut("w")[2] == ["(N", None, "(AF"]


def test_every_format_in_a_folder_and_in_a_zip(study, every_format, tmp_path):
    folder, expected = every_format
    check_every_format(study, folder, expected)
    zipped = shutil.make_archive(tmp_path / "set", "zip", tmp_path, "all")
    with zipfile.ZipFile(zipped, "a") as archive:
        archive.writestr("__MACOSX/all/._e.edf", b"junk")
    check_every_format(study, zipped, expected)
    assert set(study(root=f"{zipped}/all").entries) == set(expected)


def test_every_format_on_s3(study, every_format, bucket, tmp_path):
    folder, expected = every_format
    for path in folder.iterdir():
        bucket.pipe(f"recordings/set/{path.name}", path.read_bytes())
    check_every_format(study, "s3://recordings/set", expected)
    bucket.put(shutil.make_archive(tmp_path / "set", "zip", folder), "recordings/set.zip")
    np.testing.assert_array_equal(
        study(root="s3://recordings/set.zip", files="w.hea").series().values, SIGNAL
    )
    before = study(root="s3://recordings/set").entries
    bucket.pipe("recordings/set/w.dat", (folder / "w.dat").read_bytes()[::-1])
    after = study(root="s3://recordings/set").entries
    assert [name for name in before if before[name].signature != after[name].signature] == ["w"]
    with pytest.raises(InputError, match="nothing at"):
        find(ArchiveSettings(root="s3://recordings/absent"))


@pytest.mark.parametrize("name", ["a.edf", "a.hea", "a.wav", "a.flac", "a.mat", "a.npy", "a.txt"])
@pytest.mark.parametrize(
    "content", [b"", b"<html>Not found</html>", np.random.default_rng(0).bytes(5000)], ids=len
)
def test_files_that_are_not_what_they_claim(study, write, name, content):
    write(name, content)
    with pytest.raises(InputError):
        study(sample_rate=100).facts()


@pytest.mark.parametrize(
    "array",
    [
        SIGNAL,
        SIGNAL.T,
        SIGNAL.T.copy(),
        SIGNAL.T.copy().T,
        SIGNAL[None].astype(">f4"),
        np.rec.fromarrays(SIGNAL),
    ],
)
def test_npy_in_any_order(study, tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(study(sample_rate=100).series().values, SIGNAL)


@pytest.mark.parametrize("array", [np.ones((3, 4, 50)), np.ones(50, complex), np.array([{}, None])])
def test_npy_that_is_no_signal(study, tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match="Save"):
        study(sample_rate=100).facts()


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"EEG": {"data": SIGNAL, "srate": 250, "labels": np.array(["Cz", "Pz"], object)}}, ["Cz", "Pz"]),
        ({"t": np.arange(3000) / 250, "ecg": SIGNAL[0], "pcg": SIGNAL[1], "marks": [1, 5]}, ["ecg", "pcg"]),
    ],
)
def test_mat_variables(study, tmp_path, variables, names):
    savemat(tmp_path / "a.mat", variables)
    assert study().channels() == [(name, 250, "") for name in names]
    np.testing.assert_array_equal(study().series().values, SIGNAL)


def test_mat_with_two_candidates_asks(study, tmp_path):
    savemat(tmp_path / "a.mat", {"raw": -SIGNAL, "clean": SIGNAL, "fs": 100})
    with pytest.raises(InputError, match=r"clean, raw .* Set `variable`"):
        study().facts()
    np.testing.assert_array_equal(study(variable="Clean").series().values, SIGNAL)


def test_wfdb_segments_with_a_gap_and_changing_channels(study, write, tmp_path):
    write_wfdb(tmp_path, "p1")
    write_wfdb(tmp_path, "p2", SIGNAL[:1], ["II"])
    write("lay.hea", "lay 2 100 0\n~ 0 2048/mV 16 0 0 0 0 I\n~ 0 2048/mV 16 0 0 0 0 II\n")
    write("night.hea", "night/4 2 100 7000\nlay 0\np1 3000\n~ 1000\np2 3000\n")
    assert list(study().entries) == ["night"]
    starts, signals, _ = study({"seconds": 10}, channels="II").cut("night")
    assert starts.tolist() == [0, 10, 20, 40, 50, 60]
    np.testing.assert_array_equal(signals.ravel(), SIGNAL[::-1].ravel())


def test_wfdb_oddities(study, write, tmp_path):
    write_wfdb(tmp_path, "a", comments=["normal"])
    content = study().facts()["a"].content
    header = (tmp_path / "a.hea").read_text()
    write("a.hea", header.replace("normal", "abnormal"))
    (tmp_path / "a.dat").rename(tmp_path / "A.DAT")
    assert study().facts()["a"].content == content
    write("a.hea", header.replace(" 100 3000", " 100"))
    np.testing.assert_array_equal(study(files="*.dat").series().values, SIGNAL)
    write("a.hea", header.replace(" 100 3000", " 100 4000"))
    with pytest.raises(InputError, match="cut short"):
        study().series()
    (tmp_path / "A.DAT").unlink()
    with pytest.raises(InputError, match=r"a\.dat, which is not beside it"):
        study().facts()
