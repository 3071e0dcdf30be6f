"""What a channel's name says, and the derivations that can be made from a recording's channels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

_ROWS = {"Fp": "z 1 2", "FC": "z 1 2 3 4 5 6", "C": "z 1 2 3 4 5 6", "CP": "z 1 2 3 4 5 6"}
_ROWS |= dict.fromkeys(("AF", "F", "P", "PO"), "z 1 2 3 4 5 6 7 8 9 10")
_ROWS |= {"FT": "7 8 9 10", "T": "1 2 7 8 9 10", "TP": "7 8 9 10", "O": "z 1 2 9 10", "I": "z 1 2", "N": "z"}
_ROWS |= {"M": "1 2", "Sp": "1 2"}
ELECTRODES = {(row + column).lower(): row + column for row in _ROWS for column in _ROWS[row].split()}
"""Of the 10-10 system, by their names in lower case, old names too."""
ELECTRODES |= {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8", "a1": "M1", "a2": "M2"}
EARS = ("M1", "M2")
LEADS = {lead.lower(): lead for lead in ("I", "II", "III", "aVR", "aVL", "aVF", "MLI", "MLII", "MLIII")}
LEADS |= {f"v{number}": f"V{number}" for number in range(1, 10)} | {"di": "I", "dii": "II", "diii": "III"}
RECORDER_REFERENCE = "the recorder's reference"
_REFERENCES = {
    RECORDER_REFERENCE: r"ref(erence)?|rf|org|g2",
    "linked ears": r"ler?|lm|[am]1\+?[am]2|[am]12|aav",
    "the average": r"avg?|ar|car|ave(rage)?",
}
_SUFFIX = re.compile(rf"(.+?)[-_: ]+\(?({'|'.join(_REFERENCES.values())})\)?")
_PREFIX = re.compile(r"(?:eeg|pol)[-_: .]*(?=[a-z(])")
_LEAD_PREFIX = re.compile(r"(?:e[ck]g[-_: .]*)?(?:lead[-_: .]*)?")
_ELECTRODE = "|".join(sorted(ELECTRODES, key=len, reverse=True))
_PAIR = re.compile(rf"({_ELECTRODE})[-_:/ ]*({_ELECTRODE})")

NON_SIGNALS = {
    "trigger": r"status|(sti|trig+(er)?s?|stim(ulus)?|photic|ttl|mark(er)?s?|events?|annotations?)"
    r"([ _]?(channel|marker|code|id|type|value|index|hardware|int))?[ _]?\d*"
    r"|labels?|class|target|(sleep[ _]?)?stage|hypnogram|condition|epoch|trial",
    "counter": r"(.*[ _.])?(counter|nseq|seq(uence)?)"
    r"|(sample|packet|package|frame|row)[ _]?(index|id|no|nr|num(ber)?|#|count)|index|packet",
    "clock": r"(.*[ _.])?time[ _]?stamps?([ _:(].*)?|time([ _:]+(\d.*|[mun]?s|sec.*|utc|stamp.*))?|x_value"
    r"|(unix|rel(ative)?|abs(olute)?|elapsed|system|device|sensor|local|lsl)[ _]?time([ _].*)?|unix|clock",
    "quality": r"(.*[ _.])?(quality|battery(percent)?|impedance|rssi|stat(us)?|lead[ _]?off)([ _.].*)?"
    r"|(cq|eq|hsi|imp)[ _.].+|interpolated|headbandon|raw_cq",
}
"""Patterns of whole names in lower case."""
SIGNALS = {
    "rr": r"^(rri?|nni?|ibi)([ _-]?intervals?)?$",
    "pcg": r"pcg|phonocardio|heart[ _-]?sound",
    "ecg": r"e[ck]g|^mcl\d$",
    "eog": r"eog|^(loc|roc)\b|^e[12]-[am][12]$",
    "emg": r"emg|^chin",
    "other": r"resp|pleth|ppg|spo2|sao2|airflow|^(abp|bp|eda|gsr|temp|acc(el)?|gyro?)(?![a-z])",
    "eeg": rf"eeg|ecog|^({_ELECTRODE})[ _:-]",
}
"""Patterns of parts of names. The first that fits counts."""
_CHAINS = ("Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fz Cz Pz")
BIPOLAR = tuple(f"{front}-{back}" for chain in map(str.split, _CHAINS) for front, back in pairwise(chain))
"""The longitudinal bipolar montage."""
Weights = dict[int, float]
"""The weight of each channel in a derivation, by the channel's index."""


class Derivation(NamedTuple):
    """`active` minus `reference`. It `is_common` if the reference is shared, and not a named electrode."""

    active: str
    reference: str
    is_common: bool


def _normalised(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("–", "-").split())


@lru_cache(maxsize=4096)
def derivation_of(name: str) -> Derivation:
    """Electrodes and leads have their standard names, and anything else its own in lower case."""
    text = re.sub(r" ?- ?", "-", _normalised(name))
    if prefix := _PREFIX.match(text):
        text = text[prefix.end() :]
    text = text[1:-1] if text[:1] + text[-1:] == "()" else text
    text = text.rstrip(".") or text
    reference = RECORDER_REFERENCE
    if parts := _SUFFIX.fullmatch(text):
        text = parts[1]
        reference = next(key for key, pattern in _REFERENCES.items() if re.fullmatch(pattern, parts[2]))
    lead = _LEAD_PREFIX.sub("", text, count=1).strip("()")
    if text in ELECTRODES or lead in LEADS:
        return Derivation(ELECTRODES.get(text) or LEADS[lead], reference, True)
    pair = _PAIR.fullmatch(text) or re.fullmatch(r"([^-]+)-([^-]+)", text)
    if pair:
        active, other = (ELECTRODES.get(part, part) for part in pair.groups())
        return Derivation(active, other, False)
    return Derivation(re.sub(r"^ekg", "ecg", re.sub(r"^(e[ck]g) (?=e[ck]g)", "", text)), reference, True)


def standard_name(name: str) -> str:
    """'EEG T3-REF' is 'T7'. Equal for two names of one channel, under whichever common reference."""
    bare, repeat = re.fullmatch(r"(.*?)(#\d+)?", name, re.DOTALL).groups("")  # type: ignore[union-attr]
    active, reference, is_common = derivation_of(bare)
    return (active if is_common else f"{active}-{reference}") + repeat


def is_electrode(name: str) -> bool:
    return name.lower() in ELECTRODES


def find_channel(wanted: str, names: Sequence[str]) -> int | None:
    """The index of the name that is spelt as `wanted`, in any letter case, or else that means the same."""
    for key in (_normalised, standard_name):
        wanted_key = key(wanted)
        for index, name in enumerate(names):
            if key(name) == wanted_key:
                return index
    return None


@lru_cache(maxsize=4096)
def channel_type(name: str) -> str:
    """A key of NON_SIGNALS or of SIGNALS, or "" where the name does not tell."""
    bare = re.sub(r"#\d+$", "", name)
    active = derivation_of(bare).active
    text = _normalised(bare)
    for key, pattern in NON_SIGNALS.items():
        if re.fullmatch(pattern, text) or re.fullmatch(pattern, active):
            return key
    if active.lower() in LEADS:
        return "ecg"
    tidy = standard_name(bare).lower()
    named = (key for key, pattern in SIGNALS.items() if re.search(pattern, text) or re.search(pattern, tidy))
    return next(named, "eeg" if is_electrode(active) else "")


class Wiring:
    """Each channel joins two electrodes. The difference between any two is the sum along a path."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._wires: dict[str, list[tuple[str, int, float]]] = {}
        derivations = [derivation_of(name) for name in names]
        # On a cap that counts A1 to A32, B1 to B32 and so on, C3 is not the C3 of the 10-20 system.
        self._is_numbered_cap = {"a3", "b1", "b2"} <= {
            channel.active for channel in derivations if channel.is_common
        }
        for index, (active, reference, _) in enumerate(derivations):
            self._wires.setdefault(active, []).append((reference, index, 1.0))
            self._wires.setdefault(reference, []).append((active, index, -1.0))

    def derivation(self, name: str) -> Weights | None:
        """The channel `name` as the file has it, or else by the fewest other channels."""
        if (index := find_channel(name, self.names)) is not None:
            return {index: 1.0}
        active, reference, is_common = derivation_of(name)
        if is_common or (self._is_numbered_cap and is_electrode(active) and is_electrode(reference)):
            return None
        return self._potentials(reference).get(active) or None

    def average(self, electrodes: Sequence[str], bad: Collection[int] = ()) -> list[Weights | None]:
        """Each of `electrodes` less the mean of those among them that are derived from no `bad` channel."""
        actives = [derivation_of(name).active for name in electrodes]
        references = Counter(self._wires[active][0][0] for active in actives if active in self._wires)
        paths = self._potentials(references.most_common(1)[0][0]) if references else {}
        potentials = [paths.get(active) for active in actives]
        known = [weights for weights in potentials if weights is not None]
        good = [weights for weights in known if not weights.keys() & bad] or known
        mean: Weights = {}
        for weights in good:
            mean |= {index: mean.get(index, 0) + weight / len(good) for index, weight in weights.items()}
        return [
            None
            if path is None
            else {index: path.get(index, 0) - mean.get(index, 0) for index in path | mean}
            for path in potentials
        ]

    def _potentials(self, reference: str) -> dict[str, Weights]:
        """The potential of every electrode that a path joins to `reference`."""
        paths: dict[str, Weights] = {reference: {}}
        queue = [reference]
        for electrode in queue:
            for other, index, sign in self._wires.get(electrode, ()):
                if other not in paths:
                    paths[other] = paths[electrode] | {index: -sign}
                    queue.append(other)
        return paths
