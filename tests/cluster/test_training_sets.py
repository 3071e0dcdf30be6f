"""Training sets that are read together, against each one read alone."""

from dataclasses import replace

import numpy as np
import pytest

from tests import simulated
from tests.simulated import NIGHTS, STFT
from tfpipe.core.cubes import Folding
from tfpipe.segments.quality import FLAT, QUALITY
from tfpipe.study import Inputs
from tfpipe.workflow.cluster import training_sets
from tfpipe.workflow.cluster.training_sets import TrainingSets

METHOD = '[[methods]]\nreducer = "spectrum"\ncontext = "relative"\n[evaluation]\nfolds = 2\nnested = false'
TRAININGS = [(0, 1), (0, 2), (1, 2), (0,), (2,)]


@pytest.fixture(scope="module")
def views(tmp_path_factory, scheduler):
    study = simulated.nights(
        tmp_path_factory.mktemp("sets"), study=NIGHTS + STFT + METHOD, channels=5, windows=20
    )
    return simulated.steps(study, scheduler, until="compare_methods")["compare_methods"].views


@pytest.mark.parametrize("by_subject", [False, True])
@pytest.mark.parametrize("has_bad_channels", [False, True])
@pytest.mark.parametrize("context", ["segment", "segment+relative+nearby"])
def test_a_set_gets_what_it_would_get_alone(views, context, has_bad_channels, by_subject, monkeypatch):
    monkeypatch.setattr(training_sets, "PIECE_SEGMENTS", 7)
    timeline = views.timeline
    folding = Folding(timeline.subject % 3, np.arange(len(timeline.start)) % 5 // 4, 2)
    quality = np.zeros((len(timeline.start), 5), QUALITY)
    quality["fault"][timeline.record == 0, 1] = FLAT
    quality["fault"][timeline.firsts[5] + 3, 2] = FLAT
    inputs = Inputs.of("spectrum", representation="stft", context=context, across_channels=True)
    features = replace(
        views.features(inputs, {}),
        most=50,
        by_subject=by_subject,
        quality=quality if has_bad_channels else None,
    )
    sets = TrainingSets(features, folding, TRAININGS)
    held_out = list(sets.held_out(TRAININGS))
    samples = list(sets.samples())
    assert [training for training, *_ in samples] == TRAININGS
    for training, cubes, drawn, sample_weight in samples:
        alone = features.for_training(folding.rows(training))
        expected = alone.sample(folding, training)
        np.testing.assert_array_equal(cubes.values, expected[0].values)
        np.testing.assert_array_equal(drawn.labels, expected[1].labels)
        np.testing.assert_array_equal(sample_weight, expected[2])
        np.testing.assert_array_equal(
            np.concatenate([block for whose, block in held_out if whose == training]),
            np.concatenate(list(alone.stream(np.flatnonzero(folding.held_out(training))))),
        )
