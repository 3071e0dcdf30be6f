"""The compiled loops of `cwt` and `synchrosqueezed`: a signal's wavelet bands, and their power."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr._kernels.band_fft import (
    Ffts,
    fft_of,
    fft_tables,
    inverse_fft,
    output_shape,
    separate_bins,
    spectrum_tables,
)
from tfpipe.tfr._kernels.vectors import (
    LANES,
    PARTS,
    Ragged,
    aligned,
    compiled,
    index,
    inner,
    item,
    load,
    ragged,
    row_sums,
    store,
    subroutine,
    zeros,
)
from tfpipe.tfr._kernels.wavelet_banks import Band, Bank

SignalFfts = tuple[Ffts, Array, Ragged, Ragged]
"""The FFTs of the signal; for each bank the number of its FFT, or -1 if it shares that of the bank before it;
and each FFT's tables for `separate_bins`."""
Filters = tuple[Ffts, Ragged, Array, Ragged]
"""Each bank's inverse FFT and wavelets; each wavelet's start in the bank's spectrum, and its gains."""
Cells = tuple[Ragged, Ragged, Array]
"""For each bank: the first point and the first weight of each run, the weights, and the runs' width."""
Lookup = tuple[int, int, int, Array, Array]
"""See `band_lookup`."""
Entries = tuple[Ragged, Ragged, Ragged]
"""See `cell_entries`."""


def bank_tables(
    banks: Sequence[Bank], bands: Sequence[Band]
) -> tuple[SignalFfts, Filters, tuple[int, int, int]]:
    """The tables for wavelets with these `bands`, and the lengths that `buffers` needs."""
    starts = np.array([first for first, _ in bands], np.intp)
    ends = starts + [len(gains) for _, gains in bands]
    numbers: list[int] = []
    spectra: list[tuple[int, Array, Array]] = []
    for size, group in groupby(banks, lambda bank: bank.size):
        members = [bank.rows for bank in group]
        numbers += [len(spectra)] + [-1] * (len(members) - 1)
        rows = np.concatenate(members)
        spectra.append(spectrum_tables(size, np.arange(starts[rows].min(), ends[rows].max())))
        starts[rows] -= starts[rows].min()
    points, offsets, twiddles = zip(*spectra, strict=True)
    forward = fft_tables(points), np.array(numbers), ragged(offsets, np.uint32), ragged(twiddles, np.float32)
    inverse = fft_tables([bank.points for bank in banks])
    gains = ragged((gains for _, gains in bands), np.float32)
    filters = inverse, ragged((bank.rows for bank in banks), np.intp), starts, gains
    vectors = max(int(np.diff(ffts[3][1]).max()) for ffts in (forward[0], inverse))
    return forward, filters, (max(map(len, offsets)), max(bank.points for bank in banks), vectors)


@subroutine
def buffers(samples: int, lengths: tuple[int, int, int]) -> tuple[Array, Array, Array, Array]:
    """Buffers for a signal, its spectrum, a band, and an FFT."""
    bins, points, vectors = lengths
    return aligned(samples + samples % 2), aligned(2 * bins), aligned(2 * points), aligned(vectors * PARTS)


@subroutine
def standardise(signal: Array, scaled: Array) -> float:
    """Write the float64 `signal`, less its mean and near unit size, to `scaled`.

    So neither an offset nor the unit reaches float32 arithmetic, and a flat signal gives exactly zero. The
    result is the factor that takes power back to the signal's unit.
    """
    first = signal[0]
    total = 0.0
    squares = 0.0
    for sample in range(len(signal)):
        total += signal[sample] - first
        squares += (signal[sample] - first) * (signal[sample] - first)
    mean = total / len(signal)
    power = squares / len(signal)
    scale = 1 / math.sqrt(power) if power > 0 else 0.0
    scaled[len(scaled) - 1] = 0
    for sample in range(len(signal)):
        scaled[sample] = scale * (signal[sample] - first - mean)
    return power


@subroutine
def filtered(spectrum: Array, start: int, gains: Array, band: Array) -> Array:
    """The bins of `spectrum` from `start` on, times `gains`, written to the beginning of `band`.

    Moving a band down to bin 0 changes only the phase of its inverse FFT.
    """
    imaginary = start + len(spectrum) // 2
    for point in range(len(gains)):
        band[2 * point] = gains[point] * spectrum[index(start + point)]
        band[2 * point + 1] = gains[point] * spectrum[index(imaginary + point)]
    return band[: 2 * len(gains)]


def cell_tables(means: Sequence[Any]) -> Cells:
    """The banks' sparse matrices (T, points), as runs of points with weights."""
    runs, weights, widths = zip(*map(_runs, means), strict=True)
    return ragged(runs, np.intp), ragged(weights, np.float32), np.array(widths, np.intp)


def _runs(means: Any) -> tuple[Array, Array, int]:
    """A run serves one cell, or `LANES` of them if they are no longer than a point. Equal weights are shared.

    Where the points are the cells, the width is 0.
    """
    entries = means.tocoo()
    if np.array_equal(entries.row, entries.col):
        return np.zeros(0), np.zeros(0), 0
    cells = LANES if means.shape[0] >= max(entries.col.max(), LANES) else 1
    run, cell = np.divmod(entries.row, cells)
    firsts = np.minimum.reduceat(entries.col, means.indptr[:-1:cells])
    multiple = LANES if cells == 1 else 2
    width = multiple * math.ceil((np.max(entries.col - firsts[run]) + 1) / multiple)
    weights = np.zeros((len(firsts), width * cells), np.float32)
    weights[run, (entries.col - firsts[run]) * cells + cell] = entries.data
    distinct, numbers = np.unique(weights.view(f"V{weights[0].nbytes}").ravel(), return_inverse=True)
    return np.column_stack([firsts, numbers * width * cells]), distinct.view(np.float32), width


@compiled
def cell_power(
    spectra: SignalFfts,
    filters: Filters,
    lengths: tuple[int, int, int],
    cells: Cells,
    sample_rate: float,
    signals: Array,
    density: Array,
) -> None:
    """Fill `density` (n, F, T) with the scalograms of float64 `signals` (n, samples), in unit^2/Hz."""
    forward, sources, offsets, twiddles = spectra
    inverse, members, starts, gains = filters
    scaled, spectrum, band, work = buffers(signals.shape[1], lengths)
    power = aligned(len(band) + LANES)
    sums = aligned(LANES * LANES)
    for number in range(len(signals)):
        factor = np.float32(standardise(signals[number], scaled) / sample_rate)
        for bank in range(len(cells[2])):
            if sources[bank] >= 0:
                inverse_fft(scaled, fft_of(forward, sources[bank]), work)
                separate_bins(work, item(offsets, sources[bank]), item(twiddles, sources[bank]), spectrum)
            fft = fft_of(inverse, bank)
            rows = item(members, bank)
            runs = item(cells[0], bank)
            weights = item(cells[1], bank)
            width = cells[2][bank]
            vectors, lanes = output_shape(fft)
            for point in range(vectors * lanes, vectors * lanes + width):
                power[index(point)] = 0
            for member in range(len(rows)):
                row = rows[member]
                inverse_fft(filtered(spectrum, starts[row], item(gains, row), band), fft, work)
                for vector in range(vectors):
                    output = load(work, vector * PARTS, PARTS)
                    store(power, vector * lanes, inner(output, output))
                _average(power, runs, weights, width, factor, sums, density[number, row])


@subroutine
def _average(
    power: Array, runs: Array, weights: Array, width: int, factor: np.float32, sums: Array, means: Array
) -> None:
    """`power` is followed by finite values, as far as any run reaches. `sums` can hold `LANES` vectors."""
    shared = len(runs) < 2 * len(means)
    for block in range((len(means) + LANES - 1) // LANES):
        cell = block * LANES
        count = min(LANES, len(means) - cell)
        if width == 0:
            mean = load(power, cell, LANES)
        elif shared:
            point, weight = runs[2 * block], runs[2 * block + 1]
            mean = zeros(power, LANES)
            end = point + width
            while point < end:
                mean += power[index(point)] * load(weights, weight, LANES)
                mean += power[index(point + 1)] * load(weights, weight + LANES, LANES)
                point, weight = point + 2, weight + 2 * LANES
        else:
            for lane in range(count):
                point, weight = runs[index(2 * (cell + lane))], runs[index(2 * (cell + lane) + 1)]
                part = load(power, point, LANES) * load(weights, weight, LANES)
                end = point + width - LANES
                while point < end:
                    point, weight = point + LANES, weight + LANES
                    part += load(power, point, LANES) * load(weights, weight, LANES)
                store(sums, lane * LANES, part)
            mean = row_sums(sums)
        if count == LANES:
            store(means, cell, factor * mean)
        else:
            store(sums, 0, factor * mean)
            for lane in range(count):
                means[cell + lane] = sums[lane]


def band_lookup(borders: Array) -> Lookup:
    """Tables that find a frequency's band, counted from 1, without a logarithm or a search.

    Positive floats are ordered like their bits, read as integers. So the leading bits index a table, in steps
    narrower than any band, and one comparison with that band's upper border settles it. The result holds the
    least and the greatest bits, the shift, the table and the upper borders. Borders at or beyond 0 Hz and
    half the sample rate hold nothing back.
    """
    bits = borders.astype(np.float32).view(np.int32).astype(np.int64)
    inside = bits[(borders > 0) & (borders < 0.5)]
    uppers = np.append(np.where(borders <= 0, 0, np.where(borders >= 0.5, 2**31, bits)), 2**31)
    least, greatest = int(inside[0]) - 1, int(inside[-1])
    shift = int(np.diff(np.unique(inside)).min(initial=2**23)).bit_length() - 1
    table = np.searchsorted(uppers, np.arange(least, greatest + 1, 1 << shift), "right")
    return least, greatest, shift, table.astype(np.uint32), uppers


def cell_entries(means: Sequence[Any]) -> Entries:
    """The cells, points and weights of the banks' sparse matrices (T, points).

    Neighbouring cells take turns, so that one addition need not wait for the one before it.
    """
    ordered = []
    for matrix in means:
        entries = matrix.tocoo()
        turn = np.arange(entries.nnz) - matrix.indptr[entries.row]
        order = np.lexsort((entries.row, turn, entries.row // 8))
        ordered.append((entries.row[order], entries.col[order], entries.data[order]))
    cells, points, weights = zip(*ordered, strict=True)
    return ragged(cells, np.uint32), ragged(points, np.uint32), ragged(weights, np.float32)


@compiled
def squeezed_power(
    spectra: SignalFfts,
    filters: Filters,
    lengths: tuple[int, int, int],
    middles: Array,
    entries: Entries,
    lookup: Lookup,
    bandwidths: Array,
    signals: Array,
    density: Array,
) -> None:
    """Fill `density` (n, F, T) from float64 `signals` (n, samples); `bandwidths` (F,) are in Hz.

    `middles` (wavelets, 2) are the frequency of each band's middle bin, and the step between its bins, in
    float32 cycles per sample.
    """
    forward, sources, offsets, twiddles = spectra
    inverse, members, starts, gains = filters
    scaled, spectrum, buffer, outputs = buffers(signals.shape[1], lengths)
    slopes = aligned(len(outputs))
    power = aligned(lengths[1] + LANES)
    frequency = aligned(lengths[1] + LANES)
    bits = frequency.view(np.int32)
    targets = np.empty(lengths[1], np.uint32)
    # The first and the last row take what is moved beyond the grid.
    sums = np.empty((density.shape[1] + 2, density.shape[2]))
    for number in range(len(signals)):
        factor = standardise(signals[number], scaled)
        sums.fill(0)
        for bank in range(len(members[1]) - 1):
            if sources[bank] >= 0:
                inverse_fft(scaled, fft_of(forward, sources[bank]), outputs)
                separate_bins(outputs, item(offsets, sources[bank]), item(twiddles, sources[bank]), spectrum)
            fft = fft_of(inverse, bank)
            rows = item(members, bank)
            cells = item(entries[0], bank)
            points = item(entries[1], bank)
            weights = item(entries[2], bank)
            vectors, lanes = output_shape(fft)
            for member in range(len(rows)):
                row = rows[member]
                band = filtered(spectrum, starts[row], item(gains, row), buffer)
                inverse_fft(band, fft, outputs)
                middle = len(band) // 4
                centre = middles[row, 0]
                step = middles[row, 1]
                for part in range(len(band)):
                    band[part] *= np.float32(np.int32((part >> 1) - middle)) * step
                inverse_fft(band, fft, slopes)
                for vector in range(vectors):
                    output = load(outputs, vector * PARTS, PARTS)
                    slope = load(slopes, vector * PARTS, PARTS)
                    square = inner(output, output)
                    store(power, vector * lanes, square)
                    store(frequency, vector * lanes, centre + inner(slope, output) / square)
                _find_bands(bits, lookup, targets[: vectors * lanes])
                for entry in range(len(cells)):
                    point = points[entry]
                    sums[targets[point], cells[entry]] += weights[entry] * power[point]
        for row in range(len(bandwidths)):
            scale = factor / bandwidths[row]
            for cell in range(density.shape[2]):
                density[number, row, cell] = scale * sums[row + 1, cell]


@subroutine
def _find_bands(bits: Array, lookup: Lookup, bands: Array) -> None:
    least, greatest, shift, table, uppers = lookup
    for point in range(len(bands)):
        key = min(max(bits[point], least), greatest)  # also of a NaN, whose power is zero
        band = table[index((key - least) >> shift)]
        bands[point] = band + np.uint32(key >= uppers[band])
