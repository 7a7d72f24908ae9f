"""The state file: gzipped JSON Lines, a header and then one line for each model.

It holds numbers and hashes, never text from a prompt. The gzip checksum catches damage, and every
size and range is checked as well, so that a state which loads cannot make a prediction fail.
"""

import base64
import gzip
import io
import itertools
import logging
import os
import zlib
from collections.abc import Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Annotated

import numpy as np
import orjson
from numpy.typing import NDArray
from pydantic import BaseModel, Field, ValidationError

from gateway.errors import UserError
from gateway.estimation.output.population import FARTHEST_DECILE, Population, Trend
from gateway.estimation.output.predictor import MOST_POPULATIONS, Predictor
from gateway.estimation.output.sizes import MOST_CELLS, SizeModel
from gateway.estimation.output.words import MOST_VARIANCE, SLOTS, WordModel
from gateway.files.writing import write_output

ANY_MODEL = "*"  # What a model with no state of its own starts from.
MOST_MODELS = 256
LONGEST_NAME = 1000

_FORMAT, _VERSION = "sortedf-predictor", 1
_LONGEST_LINE = 8_000_000

logger = logging.getLogger(__name__)

# NaN fails every bound.
_Number = Annotated[float, Field(ge=-1e9, le=1e9)]
_Size = Annotated[float, Field(ge=-1e-6, le=1e12)]  # Rounding can leave a variance just below 0.
_Count = Annotated[int, Field(ge=0, lt=2**62)]
_Scale = Annotated[float, Field(ge=1e-3, le=20)]
_Decile = Annotated[float, Field(ge=-FARTHEST_DECILE, le=FARTHEST_DECILE)]
_Moment = Annotated[float, Field(ge=0.5, le=1e15)]
_Trend = tuple[_Size, _Number, _Number, _Size, _Number]
_Population = tuple[  # The fields of `Population`, in order.
    _Scale,
    _Count,
    _Scale,
    _Size,
    _Number,
    tuple[_Decile, _Decile, _Decile],
    tuple[_Moment, _Moment, _Moment, _Moment],
    _Trend,
    _Trend,
]


class _StoredModel(BaseModel):
    model: str = Field(max_length=LONGEST_NAME)
    answers: _Count
    cells: list[tuple[_Count, tuple[_Size, _Number, _Size, _Count]]] = Field(max_length=MOST_CELLS)
    populations: list[tuple[_Count, _Population]] = Field(max_length=MOST_POPULATIONS)
    word_weights: str  # Base64 of little-endian float32.
    word_variances: str


class UnusableState(UserError):
    """The file is damaged, of another version, or something else altogether."""


def snapshot(predictors: Mapping[str, Predictor]) -> dict[str, Predictor]:
    """Copies that another thread may save while the originals go on learning."""
    return {model: predictor.copy() for model, predictor in predictors.items()}


def save_state(path: Path, predictors: Mapping[str, Predictor]) -> None:
    """Replace the file atomically, or raise `UserError` and leave it as it was."""
    models = [model for model in predictors if len(model) <= LONGEST_NAME]
    models.sort(key=lambda model: (model != ANY_MODEL, -predictors[model].answers))
    content = io.BytesIO()
    with gzip.GzipFile(fileobj=content, mode="wb", compresslevel=4, mtime=0) as file:
        file.write(orjson.dumps({"format": _FORMAT, "version": _VERSION}) + b"\n")
        for model in models[:MOST_MODELS]:
            file.write(_encode(model, predictors[model]) + b"\n")
    write_output(path, content.getvalue())


def load_state(path: Path) -> dict[str, Predictor]:
    """The predictors by model. An unusable file is set aside, with a warning, for a cold start."""
    try:
        return read_state(path)
    except UnusableState as problem:
        source = Path(os.path.realpath(path))
        names = (Path(f"{source}.unusable-{number}") for number in itertools.count(1))
        kept = next(name for name in names if not os.path.lexists(name))
        try:
            source.rename(kept)
        except OSError as error:  # Then a save, which also renames, cannot replace it either.
            logger.warning("%s. Starting cold; it cannot be moved: %s", problem, error.strerror)
        else:
            logger.warning("%s. Starting cold; the file is kept as %s", problem, kept)
        return {}


def read_state(path: Path) -> dict[str, Predictor]:
    """As `load_state`, but an unusable file raises `UnusableState` and stays where it is."""
    try:
        if path.exists() and not path.is_file():
            raise UserError(f"cannot keep the predictor's state in {path}: it is not a file")
        with gzip.open(path) as file:
            return _decode_file(file)
    except FileNotFoundError:
        return {}
    except ValidationError as error:
        problem = error.errors()[0]
        reason = f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
    except (gzip.BadGzipFile, EOFError, zlib.error, ValueError) as error:
        reason = str(error)
    except OSError as error:  # The file may be sound, so it must not be replaced by a cold one.
        raise UserError(f"cannot read {path}: {error.strerror or error}") from None
    raise UnusableState(f"{path} is not a usable predictor state ({reason})")


def _decode_file(file: gzip.GzipFile) -> dict[str, Predictor]:
    header = orjson.loads(file.readline(1000))
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError("its first line is not the header")
    if (version := header.get("version")) != _VERSION:
        raise ValueError(f"it has version {version!r:.20}, and this sortedf reads {_VERSION}")
    predictors: dict[str, Predictor] = {}
    for _ in range(MOST_MODELS + 1):
        line = file.readline(_LONGEST_LINE)
        if not line:
            return predictors
        stored = _StoredModel.model_validate(orjson.loads(line))
        predictors[stored.model] = _decode(stored)
    raise ValueError(f"it has more than {MOST_MODELS} models")


def _encode(model: str, predictor: Predictor) -> bytes:
    stored = {
        "model": model,
        "answers": predictor.answers,
        "cells": list(predictor.sizes.cells.items()),
        "populations": [(key, astuple(each)) for key, each in predictor.populations.items()],
        "word_weights": _encode_array(predictor.words.weights),
        "word_variances": _encode_array(predictor.words.variances),
    }
    return orjson.dumps(stored, default=tuple)


def _decode(stored: _StoredModel) -> Predictor:
    populations = {
        key: Population(*fields[:7], Trend(*fields[7]), Trend(*fields[8]))
        for key, fields in stored.populations
    }
    if any(list(each.deciles) != sorted(each.deciles) for each in populations.values()):
        raise ValueError("its deciles are out of order")
    words = WordModel(
        _decode_array(stored.word_weights, -1e6, 1e6),
        _decode_array(stored.word_variances, 0, MOST_VARIANCE),
    )
    return Predictor(SizeModel(dict(stored.cells)), words, populations, stored.answers)


def _encode_array(array: NDArray[np.float32]) -> str:
    return base64.b64encode(array.astype("<f4").tobytes()).decode()


def _decode_array(text: str, least: float, most: float) -> NDArray[np.float32]:
    array = np.frombuffer(base64.b64decode(text, validate=True), "<f4").astype(np.float32)
    if array.size != SLOTS or not np.all((array >= least) & (array <= most)):
        raise ValueError("its word table has the wrong size or a value out of range")
    return array
