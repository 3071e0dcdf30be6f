"""The kind `hrv`. `features/heart/hrv.py` computes its measures."""

from tfpipe.core.settings import Settings
from tfpipe.features.heart.hrv import UNITS, of_ecg, variability
from tfpipe.tfr.plans import Plan, named_plan

__all__ = ["UNITS", "hrv", "of_ecg", "variability"]


def hrv(options: Settings, samples: int, sample_rate: float) -> Plan:
    return named_plan(UNITS, "various", samples, sample_rate, lambda ecg: of_ecg(ecg, sample_rate)[:, None])
