"""WAV and FLAC, through soundfile. Values are shares of full scale, from -1 to 1."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import soundfile

from tfpipe.archive.listing import Entry
from tfpipe.archive.recording import Recording
from tfpipe.archive.settings import ArchiveSettings
from tfpipe.core.arrays import Array
from tfpipe.errors import InputError


class AudioRecording(Recording):
    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        stream = cleanup.enter_context(entry.file.open())
        try:
            self._sound = cleanup.enter_context(soundfile.SoundFile(stream, "r"))
        except soundfile.LibsndfileError as error:
            raise _damaged(error.error_string) from None
        self.describe([""] * self._sound.channels, self._sound.frames, self._sound.samplerate)

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        try:
            self._sound.seek(first)
            frames = self._sound.read(last - first, always_2d=True)
        except soundfile.LibsndfileError as error:
            raise _damaged(error.error_string) from None
        if len(frames) < last - first:
            raise _damaged("it ends early")
        return np.asarray(frames.T[list(channels)])


def _damaged(cause: str) -> InputError:
    return InputError(f"It is damaged, or is no WAV or FLAC file ({cause.strip('. ')}). Copy it again.")
