"""Opens everything that the settings point to, so that a reload fails before it changes a thing."""

import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

from gateway.config.settings import Backend, Settings
from gateway.errors import UserError
from gateway.estimation.tokenizer import LocalTokenizer
from gateway.textfile import read_text

_KEY = re.compile(r"[!-~]+")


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
        raise UserError(f"{backend.url}: {source} should hold one key, in ASCII with no spaces")
    return key.strip()


def _tls(backend: Backend) -> ssl.SSLContext | None:
    if "https://" not in backend.url:
        return None
    try:
        return ssl.create_default_context(cafile=backend.ca_file)
    except OSError as error:
        raise UserError(f"{backend.ca_file}: no usable CA certificate ({error})") from None


def _client_keys(settings: Settings, environ: Mapping[str, str]) -> dict[str, str]:
    listed = environ.get("SORTEDF_API_KEYS", "")
    entries = [("SORTEDF_API_KEYS", each) for each in listed.split(",") if each.strip()]
    if path := settings.api_keys_file:
        lines = enumerate(read_text(path).splitlines(), start=1)
        found = [(f"{path}, line {at}", line) for at, line in lines if line.strip()[:1] not in "#"]
        if not found:  # An emptied file must not open the gateway to everyone.
            raise UserError(f"{path} holds no key; remove api_keys_file to serve without keys")
        entries += found
    keys = {}
    for source, entry in entries:
        key, *rest = entry.split()
        ceiling = " ".join(rest) or settings.default_priority
        if not _KEY.fullmatch(key) or ceiling not in settings.priorities:
            classes = ", ".join(settings.priorities)
            raise UserError(f"{source}: expected an ASCII key, then at most one of {classes}")
        keys[key] = ceiling
    return keys
