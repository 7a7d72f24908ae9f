"""Opens everything that the settings point to, so that a reload fails before it changes a thing."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import takewhile
from pathlib import Path

from gateway.config.settings import Backend, Settings
from gateway.errors import UserError
from gateway.estimation.tokenizer import LocalTokenizer
from gateway.files.reading import read_text
from gateway.files.writing import check_writable

_KEY = re.compile(r"(?![\"'])[!-~]+")
_CLIENT_KEY = re.compile(r"((?![\"',;])[!-~])+")  # Those would be a table's, not the key's.


@dataclass(frozen=True)
class Target:
    """A backend, with the defaults that it inherits and the files that it names."""

    backend: Backend
    kv_budget: int | None = None
    api_key: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    tokenizer: LocalTokenizer | None = None


@dataclass(frozen=True)
class Config:
    settings: Settings
    targets: tuple[Target, ...]
    keys: Mapping[str, str] = field(repr=False)  # Each client key's highest priority class.


def resolve(settings: Settings, environ: Mapping[str, str]) -> Config:
    _check_outputs(settings)
    load_tokenizer = cache(LocalTokenizer.load)
    targets = []
    for backend in settings.backends:
        name = backend.tokenizer or settings.tokenizer
        targets.append(
            Target(
                backend,
                kv_budget=backend.kv_budget or settings.kv_budget,
                api_key=_engine_key(backend, environ),
                tls=_tls(backend),
                tokenizer=load_tokenizer(name) if name else None,
            )
        )
    return Config(settings, tuple(targets), _client_keys(settings, environ))


def _engine_key(backend: Backend, environ: Mapping[str, str]) -> str | None:
    if backend.api_key_file:
        key, source = read_text(backend.api_key_file), str(backend.api_key_file)
    elif backend.api_key_env:
        key, source = environ.get(backend.api_key_env, ""), "the variable that api_key_env names"
    else:
        return None
    if not _KEY.fullmatch(key.strip()):
        raise UserError(f"{backend.url}: {source} should hold one ASCII key, unquoted, no spaces")
    return key.strip()


def _tls(backend: Backend) -> ssl.SSLContext | None:
    if not backend.secure:
        return None
    try:
        return ssl.create_default_context(cafile=backend.ca_file)
    except OSError as error:
        raise UserError(f"{backend.ca_file}: no usable CA certificate ({error})") from None


def _client_keys(settings: Settings, environ: Mapping[str, str]) -> dict[str, str]:
    entries = []
    if listed := environ.get("SORTEDF_API_KEYS"):
        entries += _entries(listed.replace(",", "\n"), "SORTEDF_API_KEYS", "entry")
    if path := settings.api_keys_file:
        entries += _entries(read_text(path), str(path), "line")
    keys: dict[str, str] = {}
    for source, (key, *rest) in entries:
        ceiling = " ".join(rest) or settings.default_priority
        if not _CLIENT_KEY.fullmatch(key) or ceiling not in settings.priorities:
            raise UserError(
                f"{source}: expected one ASCII key with no quotes, commas or semicolons, then "
                f"optionally a space and one of {', '.join(settings.priorities)}"
            )
        if keys.setdefault(key, ceiling) != ceiling:
            raise UserError(f"{source}: this key was already given another class")
    return keys


def _entries(text: str, source: str, unit: str) -> list[tuple[str, list[str]]]:
    """The words of each line, up to a comment, with where they stand."""
    found = [
        (f"{source}, {unit} {number}", words)
        for number, line in enumerate(text.split("\n"), start=1)
        if (words := list(takewhile(lambda word: word[0] != "#", line.split())))
    ]
    if not found:  # An emptied list must not open the gateway to everyone.
        raise UserError(f"{source} holds no key; leave it out to serve without keys")
    return found


def _check_outputs(settings: Settings) -> None:
    state_file, log = settings.predictor.state_file, settings.request_log
    if state_file and not os.path.exists(state_file):  # One that exists may be a read-only seed.
        check_writable(state_file)
    if log and log != "-" and not os.path.exists(log):
        check_writable(Path(log))
