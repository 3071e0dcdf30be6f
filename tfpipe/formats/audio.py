"""WAV and FLAC, through soundfile. Values are fractions of full scale, from -1 to 1."""

import os
import re
import shutil
import struct
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from typing import IO

import numpy as np
import soundfile

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import Recording
from tfpipe.formats.remarks import note, warn
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.files import BLOCK_BYTES


class AudioRecording(Recording):
    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        stream = _with_sizes(cleanup.enter_context(entry.file.open()), cleanup)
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


def _with_sizes(stream: IO[bytes], cleanup: ExitStack) -> IO[bytes]:
    """The file, or a copy with the size of its samples filled in where the recorder left 0."""
    total = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    offset = 12 if stream.read(4) == b"RIFF" else total
    while offset + 8 <= total:
        stream.seek(offset)
        name, size = struct.unpack("<4sI", stream.read(8))
        left = total - offset - 8
        if name == b"data":
            stream.seek(min(offset + 8 + size + size % 2, total))
            is_followed = bool(re.match(rb"[A-Za-z_][\w ]{3}|ID3|TAG", stream.read(4)))  # by another chunk
            stream.seek(0)
            if not size and left and not is_followed:
                note("Its header gives its samples the size 0, so all that follows is read as samples.")
                copy = cleanup.enter_context(tempfile.SpooledTemporaryFile(BLOCK_BYTES))  # noqa: SIM115
                shutil.copyfileobj(stream, copy)
                for field, value in ((4, total - 8), (offset + 4, left)):
                    copy.seek(field)
                    copy.write(struct.pack("<I", min(value, 2**32 - 1)))
                stream = copy
            elif left < size < 2**31 - 2**20:  # a stream states the largest size
                warn(f"It is cut short: {left:,} of the {size:,} bytes that its header counts are there.")
            elif left > size + 64 and not is_followed:
                warn(f"It holds {left - size:,} bytes more than its header counts. They are not read.")
            break
        offset += 8 + size + size % 2
    stream.seek(0)
    return stream


def _damaged(cause: str) -> InputError:
    return InputError(f"It is damaged, or is no WAV or FLAC file ({cause.strip('. ')}). Copy it again.")
