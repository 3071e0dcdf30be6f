"""The methods of a comparison as a paragraph for a paper, with its references."""

from typing import Any

from tfpipe.evaluation.comparison import Comparison
from tfpipe.evaluation.explain.differences import FORMING, PERMUTATIONS
from tfpipe.learn.reduce import REDUCERS
from tfpipe.learn.relevance import MEASURES
from tfpipe.report.names import classifier_name, joined, kind_name, pooling_name
from tfpipe.report.summary import RunSummary
from tfpipe.report.wording import METRICS
from tfpipe.segments import SegmentSettings
from tfpipe.study import Method, Study

WORKS = {
    "avendano": (
        "Avendaño-Valencia LD, Acosta-Medina CD, Castellanos-Domínguez G. Time-frequency based feature "
        "extraction for non-stationary signal classification. In: Applied Biomedical Engineering. "
        "InTech; 2011."
    ),
    "martinez": (
        "Martínez-Vargas JD, et al. Time-frequency based feature selection for discrimination of "
        "non-stationary biosignals. EURASIP J Adv Signal Process. 2012;2012:219."
    ),
    "tzallas": (
        "Tzallas AT, Tsipouras MG, Fotiadis DI. Epileptic seizure detection in EEGs using "
        "time-frequency analysis. IEEE Trans Inf Technol Biomed. 2009;13(5):703-710."
    ),
    "ke": (
        "Ke G, et al. LightGBM: a highly efficient gradient boosting decision tree. Adv Neural Inf "
        "Process Syst. 2017;30."
    ),
    "barachant": (
        "Barachant A, Bonnet S, Congedo M, Jutten C. Multiclass brain-computer interface "
        "classification by Riemannian geometry. IEEE Trans Biomed Eng. 2012;59(4):920-928."
    ),
    "varma": (
        "Varma S, Simon R. Bias in error estimation when using cross-validation for model selection. "
        "BMC Bioinformatics. 2006;7:91."
    ),
    "rubin": "Rubin DB. The Bayesian bootstrap. Ann Stat. 1981;9(1):130-134.",
    "dan": (
        "Dan J, et al. SzCORE: Seizure Community Open-Source Research Evaluation framework for the "
        "validation of electroencephalography-based automated seizure detection algorithms. Epilepsia. 2024."
    ),
    "strumbelj": (
        "Štrumbelj E, Kononenko I. Explaining prediction models and individual predictions with "
        "feature contributions. Knowl Inf Syst. 2014;41(3):647-665."
    ),
    "maris": (
        "Maris E, Oostenveld R. Nonparametric statistical testing of EEG- and MEG-data. J Neurosci "
        "Methods. 2007;164(1):177-190."
    ),
    "ojala": (
        "Ojala M, Garriga GC. Permutation tests for studying classifier performance. J Mach Learn Res. "
        "2010;11:1833-1863."
    ),
}
_SOURCES = dict.fromkeys(("pca2d", "pls2d", "fpca", "fpls"), "avendano")
_SOURCES |= {"tiles": "tzallas", "boosted_trees": "ke", "tangent": "barachant"}
_NORMALIZED = {"center": "centred", "zscore": "scaled to zero mean and unit variance"}


def _cited(words: str, name: str) -> str:
    return f"{words} [@{_SOURCES[name]}]" if name in _SOURCES else words


def _data(summary: RunSummary, segments: SegmentSettings) -> list[str]:
    layout = summary.layout
    steps = []
    people = f" of {summary.subjects:,} subjects" * bool(summary.subjects)
    signals = (
        "RR series"
        if layout["rr"]
        else f"{len(layout['channels'])} channel" + "s" * (len(layout["channels"]) > 1)
    )
    if segments.montage:
        steps.append(
            "re-referenced "
            f"({segments.montage if isinstance(segments.montage, str) else ', '.join(segments.montage)})"
        )
    if segments.bandpass:
        steps.append("band-pass filtered from {:g} to {:g} Hz".format(*segments.bandpass))
    if segments.highpass:
        steps.append(f"high-pass filtered at {segments.highpass:g} Hz")
    if segments.notch:
        steps.append(f"notch filtered at {joined([f'{hertz:g}' for hertz in segments.notch])} Hz")
    length = f"{layout['seconds']:.4g} s"
    steps.append(
        {
            "record": f"taken whole ({length})",
            "window": f"cut into windows of {length}, one every {segments.usual_step:g} s",
            "beat": f"cut into heart beats of {length}, from {layout['before']:g} s before each beat's mark",
            "epoch": f"cut into epochs of {length}, from {layout['before']:g} s before each event",
        }[layout["kind"]]
    )
    counts = joined([f"{count:,} “{label}”" for label, count in summary.classes.items()])
    lines = [
        (
            f"We analysed {summary.records:,} recordings{people} ({signals} at "
            f"{layout['sample_rate']:g} Hz) with tfpipe {summary.versions['tfpipe']}."
        ),
        f"The signals were {joined(steps)}, which gave {summary.segments:,} segments: {counts}.",
    ]
    if segments.normalize != "none":
        lines.append(
            f"Each segment was {_NORMALIZED.get(segments.normalize, f'normalised ({segments.normalize})')}."
        )
    if summary.skipped:
        lines.append(f"Another {len(summary.skipped):,} recordings were unlabelled or unusable.")
    return lines


def _methods(summary: RunSummary, methods: list[Method]) -> list[str]:
    def distinct(words: Any) -> str:
        return joined(list(dict.fromkeys(words)))

    tables = summary.settings["representations"]
    kinds = distinct(kind_name(tables[name]["kind"]) for method in methods for name in method.representations)
    lines = [f"Each segment was represented by its {kinds}."]
    if poolings := [method.pooling for method in methods if method.pooling]:
        lines.append(
            "Fixed features were taken from these "
            f"({'; '.join(dict.fromkeys(_cited(pooling_name(name), name) for name in poolings))})."
        )
    if not all(method.is_alone for method in methods):
        whose = "subject's recordings" if summary.evaluation.baseline == "subject" else "recording"
        lines.append(f"Features were also set in the context of the same {whose}, without its labels.")
    if measures := distinct(MEASURES[method.relevance].summary for method in methods if not method.keeps_all):
        lines.append(f"Points or bands were selected by {measures} [@martinez].")
    if reducers := distinct(
        _cited(REDUCERS[m.projection].summary, m.projection) for m in methods if m.projection != "none"
    ):
        lines.append(f"The reductions were {reducers}.")
    classifiers = distinct(
        _cited(classifier_name(method.classifier), method.classifier) for method in methods
    )
    return [
        *lines,
        f"Classification was by {classifiers}"
        + f", in {len(methods):,} combinations" * (len(methods) > 1)
        + ".",
    ]


def _evaluation(summary: RunSummary, study: Study, was_tested: bool) -> list[str]:
    given = study.evaluation
    unit = summary.evaluation.grouped_by
    metric = METRICS[summary.evaluation.metric]
    splits = summary.evaluation.splits // given.repeats
    scheme = {
        "kfold": f"{splits}-fold stratified cross-validation that never divided a {unit}",
        "holdout": f"holding out {given.test_share:.0%} of the {unit}s",
        "leave_one_subject_out": "leaving out one subject at a time",
        "fixed": f"a fixed split into training and test {unit}s",
        "leave_one_record_out": "leaving out one recording at a time, within each subject",
        "earlier_to_later": "training on each subject's earlier recordings and testing on the later ones",
    }[given.scheme]
    if given.hold_apart:
        scheme += f", with no value of “{given.hold_apart}” in both training and test"
    if given.repeats > 1:
        scheme += f", repeated {given.repeats} times"
    lines = [f"Performance was estimated by {scheme}, with all fitting done on the training folds."]
    if not summary.nested:
        lines.append(
            "The best method was chosen on the folds on which it is reported, so its score is optimistic."
        )
    elif study.decides:
        lines.append(
            "The choice and the weights of the methods, their calibration, and the thresholds for "
            f"{metric} were learnt in inner folds [@varma]."
        )
    elif summary.methods.count > summary.evaluation.average:
        lines.append(f"Methods were chosen by {metric} in inner folds [@varma].")
    if given.harmonise:
        lines.append(
            f"Features were centred and scaled within each value of “{given.harmonise}”, from its own "
            "recordings, the tested ones included, and without their labels."
        )
    for rate, value in summary.evaluation.operating_point.items():
        lines.append(
            f"The threshold for “{summary.evaluation.positive}” was set in the inner folds, for a {rate} of "
            f"{value:.0%}."
        )
    if rules := study.detection:
        lines.append(
            f"Events were scored as in SzCORE [@dan], with tolerances of {rules.tolerance_before:g} "
            f"s before and {rules.tolerance_after:g} s after an event; "
            "the threshold and the least duration of a detection were learnt in the inner folds."
        )
    lines.append(f"The 95% intervals come from a Bayesian bootstrap over {unit}s [@rubin].")
    if test := summary.permutation_test:
        lines.append(
            f"The whole procedure was repeated on {len(test['scores'])} permutations of the labels [@ojala]."
        )
    if importance := summary.importance:
        lines.append(
            "Importance was measured by sampled Shapley values [@strumbelj] of "
            f"{importance['segments']:,} held-out segments from {importance['folds']} of the splits."
        )
    if was_tested:
        lines.append(
            f"Class differences in log power were tested on each {unit}'s means by a cluster-based "
            f"test [@maris] (paired or Welch's t-tests at p < {FORMING:g}, cluster mass, {PERMUTATIONS} "
            "random changes of sign)."
        )
    return lines


def methods_paragraph(
    summary: RunSummary, study: Study, comparison: Comparison, was_tested: bool
) -> tuple[str, list[str]]:
    """The text, and the works that it cites, numbered from 1. `was_tested` is of the class differences."""
    text = " ".join(
        [
            *_data(summary, study.segments),
            *_methods(summary, comparison.ranking),
            *_evaluation(summary, study, was_tested),
        ]
    )
    cited = sorted((key for key in WORKS if f"[@{key}]" in text), key=lambda key: text.index(f"[@{key}]"))
    for number, key in enumerate(cited, 1):
        text = text.replace(f"[@{key}]", f"[{number}]")
    return text, [WORKS[key] for key in cited]
