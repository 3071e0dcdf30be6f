"""The [archive] table of a study, and the tables inside it."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator, model_validator

from tfpipe.core.settings import Settings
from tfpipe.formats import FORMATS
from tfpipe.io.text import name_key
from tfpipe.segments.channels import find_channel
from tfpipe.segments.modality import Modality


def _words(value: Any) -> Any:
    """One word or a list of them. Labels may be written as numbers."""
    many = value if isinstance(value, list | tuple) else [value]
    return [str(word) if isinstance(word, int | float) else word for word in many]


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _column(value: Any) -> Any:
    if value is None or isinstance(value, str) or (type(value) is int and value > 0):
        return value
    raise ValueError("give the name of a column, or its number counted from 1.")


Words = Annotated[tuple[str, ...], BeforeValidator(_words)]
Column = Annotated[str | int | None, BeforeValidator(_column)]
EVERY_FILE = "**/*"


class ColumnSettings(Settings):
    """Which columns of the label table play which part."""

    record: Column = None
    subject: Column = None
    label: Column = None
    same_as: Column = None
    sample_rate: Column = None


class MarkSettings(Settings):
    """Where marks in time are kept: annotations, or the rows of a table."""

    file: str | Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    record: Column = None
    onset: Column = None
    label: Column = None
    only: Words = ()
    unit: Literal["s", "ms", "samples"] | None = None

    @property
    def templates(self) -> tuple[str, ...]:
        """The names that `file` gives."""
        return (self.file,) if isinstance(self.file, str) and self.file else tuple(self.file or ())


class BeatSettings(MarkSettings):
    """Where the heart beats come from."""

    channel: str | None = None
    interval: Column = None

    @property
    def may_detect(self) -> bool:
        """Whether some recording's beats may have to be found in its ECG."""
        return bool(self.channel) or not (self.file or self.only)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.channel and not self.file and (self.onset or self.interval or self.only):
            raise ValueError(
                "beats are found in an ECG `channel` or read from marks. Choose one, or add their `file`."
            )
        return self


class EventSettings(MarkSettings):
    """Where the labels over time come from, and how segments take them."""

    duration: Column = None
    end: Column = None
    seconds: PositiveFloat | None = None
    background: str | None = None
    cover: float = Field(0.5, gt=0, le=1)
    optional: bool = False
    clock: Literal["elapsed", "time_of_day"] | None = None


class ArchiveSettings(Settings):
    """Where the recordings are, how they are read and how they are labelled."""

    root: str = "."
    files: Words = Field((EVERY_FILE,), min_length=1)
    exclude: Words = ()
    modality: Annotated[Modality, BeforeValidator(_lower)] | None = None
    format: str | None = None
    options: dict[str, dict[str, Any]] = Field(default_factory=dict)
    sample_rate: PositiveFloat | None = None
    channels: Words = ()
    aliases: dict[str, Words] = Field(default_factory=dict)
    variable: str | None = None
    text_layout: Literal["columns", "rows", "wrapped"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    table: Words = ()
    columns: ColumnSettings = ColumnSettings()
    same_subject: tuple[Annotated[Words, Field(min_length=2)], ...] = ()
    classes: dict[str, Words] = Field(default_factory=dict)
    beats: BeatSettings = BeatSettings()
    events: EventSettings | None = None
    study_folder: str | None = None

    @field_validator("table", "channels", mode="before")
    @classmethod
    def _none_is_empty(cls, value: Any) -> Any:
        return () if value is None else value

    @field_validator("format")
    @classmethod
    def _known_format(cls, name: str | None) -> str | None:
        if name is not None:
            FORMATS.find(name.lower())
        return name and name.lower()

    @field_validator("options")
    @classmethod
    def _options_of_formats(cls, tables: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        for name, table in tables.items():
            FORMATS.find(name.lower()).options.parse(table, name)
        return {name.lower(): table for name, table in tables.items()}

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"unknown encoding '{name}'. Name one such as 'cp1250' or 'utf-8'.") from None

    @field_validator("classes")
    @classmethod
    def _distinct_classes(cls, classes: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        owners: dict[str, str] = {}
        for name, labels in classes.items():
            if not labels:
                raise ValueError(f"the class '{name}' has no labels. List some, or remove it.")
            for label in labels:
                key = label if len(label) == 1 else name_key(label)  # WFDB's codes differ by case
                if (owner := owners.setdefault(key, name)) != name:
                    raise ValueError(f"the label '{label}' is in both '{owner}' and '{name}'. Keep one.")
        return classes

    @field_validator("aliases")
    @classmethod
    def _distinct_aliases(cls, aliases: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        owners: dict[str, str] = {}
        for name, others in aliases.items():
            for other in others:
                if (owner := owners.setdefault(name_key(other), name)) != name:
                    raise ValueError(f"'{other}' stands for both '{owner}' and '{name}'. Keep one.")
        return aliases

    def alias(self, name: str) -> str:
        """What the study calls the channel that a file calls `name`."""
        for alias, file_names in self.aliases.items():
            if find_channel(name, file_names) is not None:
                return alias
        return name

    def reading(self) -> dict[str, Any]:
        """The settings that shape the samples, as JSON values. An alias counts only where it applies."""
        keys = {"format", "sample_rate", "channels", "variable", "decimal", "encoding", "beats"}
        if_set = {key for key in ("options", "text_layout") if getattr(self, key)}
        return self.model_dump(mode="json", include=keys | if_set)
