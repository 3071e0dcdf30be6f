"""What a model file is refused for, beyond damage."""

import io
import json
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import tfpipe
from tests.simulated import PROJECT
from tfpipe.features.pooling import POOLINGS
from tfpipe.model.file import Refused, Unpacker, decode_model, encode_model
from tfpipe.tfr import KINDS

RELEASED = (PROJECT / "tests/formats/model-1-default.tfpipe").read_bytes()


def rezipped(changes, compression=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(RELEASED)) as source,
        zipfile.ZipFile(content, "w", compression) as target,
    ):
        for name in source.namelist():
            target.writestr(name, changes.get(name) or source.read(name))
    return content.getvalue()


def test_a_model_that_was_compressed_on_its_way_still_loads():
    assert decode_model(rezipped({}), "m").classes == ["fast", "slow"]


@pytest.mark.parametrize("trick", ["large part", "understated part", "large array", "bzip2"])
def test_a_small_file_that_would_unpack_to_much_is_refused_at_once(trick):
    name, header = "0/state/classes.npy", io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)})
    if trick == "bzip2":
        content = rezipped({}, zipfile.ZIP_BZIP2)
    else:
        content = rezipped({name: header.getvalue() + bytes(0 if trick == "large array" else 120_000_000)})
    if trick == "understated part":
        size = (len(header.getvalue()) + 120_000_000).to_bytes(4, "little")
        content = content.replace(size, (200).to_bytes(4, "little"))
    tracemalloc.start()
    with pytest.raises(
        tfpipe.InputError, match="limit is 100 MB" if trick == "large part" else r"damaged|limit"
    ):
        decode_model(content, "m")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_zips_within_a_model_share_its_allowance():
    inner, unpacker = rezipped({"model.json": bytes(60_000_000)}), Unpacker()
    unpacker.inner_zip(inner)
    with pytest.raises(Refused):
        unpacker.inner_zip(inner)


@pytest.mark.parametrize("rewritten", [False, True], ids=["as released", "as written now"])
@pytest.mark.parametrize("what", ["reading of recordings", "kind 'cwt'", "pooling 'spectrum'"])
def test_a_model_is_not_given_features_of_another_version(monkeypatch, what, rewritten):
    content = encode_model(decode_model(RELEASED, "m")) if rewritten else RELEASED
    if "reading" in what:
        monkeypatch.setattr("tfpipe.model.file.READING_VERSION", 99)
    elif "kind" in what:
        monkeypatch.setitem(KINDS._entries, "cwt", replace(KINDS["cwt"], version=99))
    else:
        for name, pooling in list(POOLINGS.items()):
            parts = tuple(replace(p, version=99) if p.name == "spectrum" else p for p in pooling.parts)
            monkeypatch.setitem(POOLINGS._entries, name, replace(pooling, parts=parts))
    with pytest.raises(tfpipe.InputError, match=f"version 1 of the {what}, and this is version 99"):
        decode_model(content, "m")


def test_an_edit_to_a_users_function_is_warned_of(monkeypatch):
    document = json.loads(zipfile.ZipFile(io.BytesIO(RELEASED)).read("model.json"))
    document["representations"]["cwt"]["version"] = "1-before"
    monkeypatch.setitem(KINDS._entries, "cwt", replace(KINDS["cwt"], version="1-after"))
    (warning,) = decode_model(rezipped({"model.json": json.dumps(document)}), "m").warnings
    assert "The source of the kind 'cwt' has changed" in warning
