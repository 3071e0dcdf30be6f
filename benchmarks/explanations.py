"""Whether the report's explanation and its cluster test can be trusted, on simulated cohorts.

    .venv/bin/python benchmarks/explanations.py [--planted 10] [--null 300]

Every other subject has bursts of 22 Hz in C4, from 2.5 to 3 s, in six channels of pink noise. The default
study is run on such cohorts. The cluster test then gets the default scalograms of cohorts without any
burst.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import tfpipe
from tfpipe.evaluation.explain.differences import LEVEL, contrasts_of, p_values, tested
from tfpipe.evaluation.explain.importance import UNPLACED

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.simulated import PLANTED_CHANNELS, planted

PLANTED = {"channel": "C4", "band": "beta, 13 to 30 Hz", "time": "2.5 to 3 s"}
SUBJECTS, EACH, RATE = 24, 4, 128


def pointed_at(seed: int, strength: float) -> dict[str, float]:
    values, labels, subjects = planted(seed, SUBJECTS, EACH, strength)
    summary = tfpipe.compare(values, labels, RATE, subjects, channels=PLANTED_CHANNELS).summary
    found = {"strength": strength, "accuracy": summary["nested"]["accuracy"]}
    for view, item in PLANTED.items():
        shares = {
            each["item"]: each["share"]
            for each in summary["importance"][view]
            if each["item"] not in UNPLACED
        }
        found |= {f"{view} first": max(shares, key=shares.__getitem__) == item, f"{view} share": shares[item]}
    regions = [
        each
        for each in summary["regions"][:1]
        if each["low"] < 22 < each["high"] and each["start"] < 2.75 < each["end"]
    ]
    return found | {"region": bool(regions) and regions[0]["channel"] == "C4"}


def has_region(seed: int, is_paired: bool) -> bool:
    values, _, subjects = planted(seed, SUBJECTS, EACH, 0)
    cubes = np.log(tfpipe.transform(values, RATE, "cwt", fmin=1, freqs=13, times=32, cycles=8).to_numpy())
    pictures = cubes.reshape(*cubes.shape[:3], 16, 2).mean(axis=-1)
    labels = (np.arange(len(values)) if is_paired else subjects) % 2
    counts, sums = np.zeros((SUBJECTS, 2)), np.zeros((SUBJECTS, 2, pictures[0].size))
    np.add.at(counts, (subjects, labels), 1)
    np.add.at(sums, (subjects, labels), pictures.reshape(len(pictures), -1))
    (contrast,) = contrasts_of(counts, seed)
    found = tested(contrast, pictures.shape[1:], contrast.sums(sums / np.maximum(counts, 1)[..., None]))
    return bool(p_values(found.masses, [found]).min() <= LEVEL)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--planted", type=int, default=10, help="cohorts, half of them with weak bursts")
    parser.add_argument("--null", type=int, default=300, help="cohorts of each design")
    given = parser.parse_args()
    if rows := [pointed_at(seed, (1.2, 0.6)[seed % 2]) for seed in range(given.planted)]:
        print(pd.DataFrame(rows).groupby("strength").mean().round(2).to_string(), flush=True)
    for name, is_paired in (("between subjects", False), ("within subjects", True)) if given.null else ():
        marked = sum(has_region(1000 + seed, is_paired) for seed in range(given.null))
        print(f"Without an effect, {name}: a region in {marked} of {given.null} cohorts", flush=True)


if __name__ == "__main__":
    main()
