"""The class differences of a study, as sums over subjects that the workers take."""

from functools import partial
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import add
from tfpipe.core.sampling import draw
from tfpipe.evaluation.design import Design
from tfpipe.evaluation.explain.differences import (
    ClassContrast,
    Differences,
    Effect,
    Spectra,
    contrasts_of,
    p_values,
    tested,
)
from tfpipe.report.figures.cubes import edges
from tfpipe.store.layout import Group
from tfpipe.study import Inputs
from tfpipe.study.inputs import MethodInput
from tfpipe.tfr.plans import row_unit
from tfpipe.workflow.cluster.placement import Views
from tfpipe.workflow.cluster.stored import StoredCubes, merged

MOST_SUBJECTS, MOST_SEGMENTS = 5000, 256
"""Of more subjects, so many are drawn; and so many of a subject's segments of one class."""
MOST_POINTS, MOST_BANDS, MOST_TIMES = 8192, 96, 16
"""Pictures are averaged down to so many points for all contrasts together."""
BATCH_VALUES = 2**21


def _is_spectrum(group: Group) -> bool:
    return (
        group.attributes["quantity"] == "power"
        and row_unit(group.attributes["rows"], group.frequency) == "Hz"
    )


def _sums(
    cubes: StoredCubes, cell: Array, classes: int, cells: tuple[Array, Array], contrasts: list[ClassContrast]
) -> list[Any]:
    """For some subjects, whose segments lie in `cell`: subject times classes, plus class.

    Returns each contrast's sums, and by class the sums of the spectra and of their squares.
    """
    subjects = cell.max() // classes + 1
    bands, times = cells
    means = np.zeros((subjects * classes, cubes.shape[1], cubes.shape[2], len(times) - 1))
    for index, block in cubes.blocks():
        for each in np.unique(cell[index]):
            total = cubes.as_cubes(block)[cell[index] == each].sum(axis=0, dtype=float)
            means[each] += np.add.reduceat(total, times[:-1], axis=2)
    means /= np.maximum(np.bincount(cell, minlength=len(means)), 1)[:, None, None, None]
    spectra = (means.sum(axis=3) / times[-1]).reshape(subjects, classes, *means.shape[1:3])
    points = np.add.reduceat(means, bands[:-1], axis=2) / np.outer(np.diff(bands), np.diff(times))
    sums = [contrast.sums(points.reshape(subjects, classes, -1)) for contrast in contrasts]
    return [sums, spectra.sum(axis=0), np.square(spectra).sum(axis=0)]


def _in_turn(batches: list[partial[list[Any]]]) -> Any:
    total = batches[0]()
    for batch in batches[1:]:
        total = add(total, batch())
    return total


def _cells(group: Group, contrasts: int) -> tuple[Array, Array]:
    channels, bands, times = group.cube_shape
    room = MOST_POINTS // (channels * max(contrasts, 1))
    rows = int(np.clip(room // min(times, 4), 1, min(bands, MOST_BANDS)))
    columns = int(np.clip(room // rows, 1, min(times, MOST_TIMES)))
    return np.arange(rows + 1) * bands // rows, np.arange(columns + 1) * times // columns


def _drawn(labels: Array, subjects: Array, classes: int) -> tuple[Array, Array]:
    """The segments that take part, in the order of their subjects; and their cells."""
    rows = np.flatnonzero(labels >= 0)
    subject = np.unique(subjects[rows], return_inverse=True)[1]
    if subject.max() >= MOST_SUBJECTS:
        rarity = np.argsort(np.argsort(-np.bincount(labels[rows])))
        rarest = np.zeros(subject.max() + 1, int)
        np.maximum.at(rarest, subject, rarity[labels[rows]])
        rows = rows[np.isin(subject, draw(rarest, MOST_SUBJECTS)[0])]
    cell = np.unique(subjects[rows], return_inverse=True)[1] * classes + labels[rows]
    order = np.argsort(cell, kind="stable")
    rows, cell = rows[order], cell[order]
    sizes = np.bincount(cell)
    rank = np.arange(len(cell)) - (np.cumsum(sizes) - sizes)[cell]
    kept = rank * MOST_SEGMENTS % sizes[cell] < MOST_SEGMENTS  # evenly spread
    return rows[kept], cell[kept]


def finest_spectrum(views: Views, names: list[str]) -> str | None:
    """The representation from which the classes' spectra are taken."""
    return next(
        (name for name in ("psd", *names) if name in views.rows and _is_spectrum(views.groups[name])), None
    )


def find_differences(
    views: Views, names: list[str], labels: Array, subjects: Array, design: Design
) -> Differences:
    """In those of the representations `names` that are spectra. Segments with the label -1 are left out."""
    groups, cluster = views.groups, views.cluster
    classes = design.classes
    count = len(classes)
    rows, cell = _drawn(labels, subjects, count)
    counts = np.bincount(cell, minlength=(cell.max() // count + 1) * count).reshape(-1, count)
    sizes = (
        (counts > 0)
        * np.bincount(labels[labels >= 0], minlength=count)
        / np.maximum((counts > 0).sum(axis=0), 1)
    )
    contrasts = contrasts_of(sizes, views.evaluation.seed)
    pictures = [name for name in names if _is_spectrum(groups[name])]
    finest = finest_spectrum(views, names)
    tests = {}
    spectra = None
    for name in dict.fromkeys([*pictures, *([finest] if finest else [])]):
        group = groups[name]
        to_test = contrasts if name in pictures else []
        cells = _cells(group, len(to_test))
        source = MethodInput(Inputs(representation=name), group.axes)
        step = max(
            1, BATCH_VALUES // (count * group.cube_shape[0] * group.cube_shape[1] * (len(cells[1]) - 1))
        )
        step = min(step, -(-len(counts) // cluster.threads))
        batches = []
        for first in range(0, len(counts), step):
            span = slice(*np.searchsorted(cell, [first * count, (first + step) * count]))
            cubes = StoredCubes.of(views.store, group, source, views.rows[name][rows[span]])
            among = [each.among(np.arange(first, min(first + step, len(counts)))) for each in to_test]
            batches.append(partial(_sums, cubes, cell[span] - first * count, count, cells, among))
        shares = min(cluster.threads, len(batches))
        total = merged(
            cluster,
            [cluster.submit(partial(_in_turn, batches[n::shares])) for n in range(shares)],
            add,
        )
        shape = (group.cube_shape[0], len(cells[0]) - 1, len(cells[1]) - 1)
        results, *of_spectra = cluster.submit(partial(_finish, to_test, shape), total).result()
        tests[name] = cells, results
        if name == finest:
            estimates = Spectra.estimate((counts > 0).sum(axis=0), *of_spectra)
            spectra = Spectra(name, group.channels, np.array(group.frequency), *estimates)
    every = [each for _, results in tests.values() for each in results]
    effects = [
        Effect(
            representation=name,
            label=classes[contrast.label],
            reference=classes[contrast.reference],
            subjects=contrast.subjects,
            is_paired=contrast.is_paired,
            channels=groups[name].channels,
            frequency=edges(np.array(groups[name].frequency)).clip(0)[cells[0]],
            time=edges(np.array(groups[name].time))[cells[1]],
            size=test.effect_size,
            clusters=test.clusters,
            masses=test.masses,
            p=p_values(test.masses, every),
        )
        for name, (cells, results) in tests.items()
        for contrast, test in zip(contrasts, results, strict=False)
    ]
    notes = []
    if len(counts) >= MOST_SUBJECTS:
        notes.append(f"The class differences are of {len(counts):,} {design.unit}s, evenly drawn.")
    return Differences(effects, spectra, design.unit, notes)


def _finish(contrasts: list[ClassContrast], shape: tuple[int, ...], sums: list[Any]) -> list[Any]:
    return [
        [tested(contrast, shape, its_sums) for contrast, its_sums in zip(contrasts, sums[0], strict=True)],
        *sums[1:],
    ]
