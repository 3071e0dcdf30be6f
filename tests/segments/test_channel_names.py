import pytest

from tfpipe.segments.channels import ELECTRODES, channel_type, find_channel, standard_name

SAME = {
    "Fp1": [
        "EEG FP1-REF",
        "EEG Fp1-LE",
        "fp1.",
        "Fp1-Avg",
        "EEG_Fp1",
        "POL Fp1",
        "Fp1:Ref",
        "Fp1 - A1+A2",
        "EEGFp1",
    ],
    "T7": ["T3", "EEG T3-REF", "T7.."],
    "P8": ["EEG T6-AR"],
    "FC5": ["Fc5."],
    "Fp1-F7": ["FP1-F7", "EEG Fp1 - F7", "Fp1F7", "Fp1:F7"],
    "F7-T7": ["F7-T3"],
    "C4-M1": ["EEG (C4-A1)", "C4A1", "C4_M1", "EEG C4/A1"],
    "II": ["ECG II", "Lead II", "ii", "EKG Lead_II", "DII"],
    "aVR": ["AVR", "ECG aVR"],
    "MLII": ["ECG MLII"],
    "ecg": ["EKG", "ECG ECG", "EEG EKG-REF"],
    "T8-P8#2": ["T4-T6#2"],
}


@pytest.mark.parametrize("standard", SAME)
def test_names_of_one_channel(standard):
    assert {standard_name(name) for name in [standard, *SAME[standard]]} == {standard}


def test_different_channels_keep_different_names():
    names = [
        *SAME,
        "F7-Fp1",
        "Fp1-A1",
        "Fp1-Cz",
        "C4",
        "C4-M2",
        "I",
        "III",
        "ECG1",
        "EEG 1",
        "ECG 1",
        "POL $A1",
        "A1",
    ]
    names += ["EOG left", "EMG left", "1", "ch1"]
    assert len(set(map(standard_name, names))) == len(names)


def test_the_electrodes_are_those_of_mne():
    import mne

    name = next(
        name for name in mne.channels.get_builtin_montages() if name in ("standard_1020", "colin27_1020")
    )
    theirs = mne.channels.make_standard_montage(name).ch_names
    assert {name.lower() for name in theirs} <= set(ELECTRODES)


def test_the_very_name_comes_before_its_twin():
    assert [find_channel(name, ["M1", "a1", "T3"]) for name in ("A1", "M1", "T7", "Cz")] == [1, 0, 2, None]


@pytest.mark.parametrize(
    ("expected", "names"),
    [
        ("eeg", ["Cz", "EEG 17", "C3-A2", "T3", "Fpz-Cz"]),
        ("ecg", ["EEG EKG1-REF", "MLII", "V5", "Lead I"]),
        ("eog", ["EOG horizontal", "EEG LOC-REF", "E1-M2"]),
        ("trigger", ["Status", "STI 014", "TRIGGER", "Marker", "Event marker", "PHOTIC-REF", "label"]),
        ("counter", ["Sample Index", "EEG.Counter", "nSeq", "packet_id"]),
        ("clock", ["sensor timestamp", "timestamp_ns", "unix_time", "rel_time", "X_Value", "Time:250Hz"]),
        ("quality", ["CQ.AF3", "HSI_TP9", "Battery", "Signal quality", "OX stat"]),
        ("", ["EXG Channel 0", "ch1", "S1", "x"]),
    ],
)
def test_types(expected, names):
    assert {name: channel_type(name) for name in names} == dict.fromkeys(names, expected)
