"""Merges the file, the environment and the flags, and says where a wrong value came from."""

import argparse
import logging
import os
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gateway.config.settings import Backend, Section, Settings
from gateway.config.yamlfile import Key, read_yaml
from gateway.errors import UserError
from gateway.scheduling.policy import POLICIES

log = logging.getLogger("sortedf")

Origins: TypeAlias = dict[Key, str]
_FLAGS = {
    "--backend": (("backends",), "URL", "an engine; repeat it for several"),
    "--host": (("host",), "H", "the address to listen on (default: 127.0.0.1)"),
    "--port": (("port",), "N", "the port to listen on (default: 9000)"),
    "--tls-cert": (("tls", "cert_file"), "FILE", "serve HTTPS with this PEM certificate"),
    "--tls-key": (("tls", "key_file"), "FILE", "its key, if that is a separate file"),
    "--policy": (("policy",), "NAME", f"{', '.join(POLICIES)} (default: sorted-f)"),
    "--kv-budget": (("kv_budget",), "TOKENS", "of each engine (default: ask the engine)"),
    "--tokenizer": (("tokenizer",), "NAME_OR_PATH", "count prompts here, not on the engine"),
    "--tail-guard": (("tail_guard",), "FACTOR", "higher favours the mean over the tail; or off"),
    "--ttft-goal": (("ttft_goal_s",), "SECONDS", "the first token that background work must allow"),
    "--tpot-goal": (("tpot_goal_s",), "SECONDS", "the same, for the time between tokens"),
    "--batch-dir": (("batch_dir",), "DIR", "serve the Batch and Files APIs, and store them here"),
    "--redis": (("redis",), "URL", "share each engine's budget with other replicas"),
    "--request-log": (("request_log",), "FILE", "a JSON line for each request; - is stdout"),
    "--keep-alive": (("keep_alive",), "SECONDS", "write to a waiting stream this often"),
}
_SWITCHES = {
    "--observe": (("observe",), "pass every request on at once; still learn, log and measure"),
    "--resume-streams": (("resume_streams",), "continue a broken text stream on another engine"),
    "--ignore-max-tokens": (
        ("predictor", "ignore_max_tokens"),
        "predict lengths without max_tokens, for honest benchmarks with forced lengths",
    ),
}
_OTHER_VARIABLES = (
    "SORTEDF_CONFIG",
    "SORTEDF_API_KEYS",
    "SORTEDF_ADMIN_KEY",
    "SORTEDF_REQUEST_LOG_KEY",
)
# Kubernetes sets these for a Service whose name starts with "sortedf".
_SERVICE_LINK = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_\d+_|_PORT=(tcp|udp)://")
_SECRET_KEYS = {"redis", "url", "backends", "api_key_env"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a YAML file; see config/ for examples")
    for flag, (_, metavar, summary) in _FLAGS.items():
        action = "append" if flag == "--backend" else "store"
        parser.add_argument(flag, dest=flag, metavar=metavar, help=summary, action=action)
    for flag, (_, summary) in _SWITCHES.items():
        parser.add_argument(flag, dest=flag, help=summary, action="store_const", const=True)


def load_settings(
    args: argparse.Namespace, environ: Mapping[str, str], needs_engines: bool = True
) -> Settings:
    values: dict[str, Any] = {}
    origins: Origins = {}
    if file := args.config or environ.get("SORTEDF_CONFIG"):
        values, lines = read_yaml(Path(file))
        origins = {key: f"{file}, line {line}" for key, line in lines.items()} | {(): file}
        _anchor_paths(values, Path(file).parent)
    for key, value, origin in (*_from_environment(environ), *_from_flags(args)):
        section = values
        for name in key[:-1]:
            section = section.setdefault(str(name), {})
        if isinstance(section, dict):
            section[str(key[-1])] = value
            origins = {old: at for old, at in origins.items() if old[: len(key)] != key}
            origins[key] = origin
    try:
        settings = Settings.model_validate(values)
    except ValidationError as error:
        raise UserError("\n".join(_explain(each, origins) for each in error.errors())) from None
    if needs_engines and not settings.backends:
        place = file or "the file that --config names"
        raise UserError(f"no engine given: pass --backend URL, or list `backends` in {place}")
    return settings


def _anchor_paths(values: Any, folder: Path) -> None:
    """A relative path in a file starts from that file's folder."""
    if isinstance(values, list):
        for each in values:
            _anchor_paths(each, folder)
    elif isinstance(values, dict):
        for name, value in values.items():
            if not isinstance(value, str):
                _anchor_paths(value, folder)
            elif (
                name.endswith(("_file", "_dir"))
                or (name == "request_log" and value != "-")
                or (name == "tokenizer" and os.path.exists(folder / value))
            ):
                values[name] = str(folder / os.path.expanduser(value))


def _keys(section: type[Section] = Settings) -> Iterator[Key]:
    for name, field in section.model_fields.items():
        if isinstance(field.default, Section):
            yield from ((name, *key) for key in _keys(type(field.default)))
        else:
            yield (name,)


def _from_environment(environ: Mapping[str, str]) -> Iterator[tuple[Key, Any, str]]:
    keys = {"SORTEDF_" + "_".join(map(str, key)).upper(): key for key in _keys()}
    keys["SORTEDF_BACKEND"] = ("backends",)
    for name, value in sorted(environ.items()):
        if not name.startswith("SORTEDF_") or not value or _SERVICE_LINK.search(f"{name}={value}"):
            continue
        if name in keys:
            yield keys[name], value, name
        elif name not in _OTHER_VARIABLES and (close := get_close_matches(name, keys, 1, 0.85)):
            log.warning("%s is no setting and is ignored; did you mean %s?", name, close[0])


def _from_flags(args: argparse.Namespace) -> Iterator[tuple[Key, Any, str]]:
    keys: dict[str, Key] = {flag: key for flag, (key, _, _) in _FLAGS.items()}
    keys |= {flag: key for flag, (key, _) in _SWITCHES.items()}
    for flag, key in keys.items():
        if (value := getattr(args, flag)) is not None:
            yield key, value, flag


def _explain(error: ErrorDetails, origins: Origins) -> str:
    key = error["loc"]
    known = (origins[key[:size]] for size in range(len(key), -1, -1) if key[:size] in origins)
    name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)[1:]
    problem = re.sub(r"^(Value error,|Input) ", "", error["msg"])
    given = error["input"]
    if error["type"] == "extra_forbidden":
        problem = f"unknown key; {_likely_key(key)}"
    elif error["type"] in ("model_type", "dict_type", "tuple_type"):
        problem = "should be " + ("a list" if error["type"] == "tuple_type" else "keys and values")
    elif key and key[-1] not in _SECRET_KEYS and isinstance(given, str | int | float):
        problem += f"; got {str(given)[:60]!r}"
        choices = re.findall(r"'(.+?)'", error.get("ctx", {}).get("expected", ""))
        if close := get_close_matches(str(given), choices, 1):
            problem += f". Did you mean {close[0]}?"
    return ": ".join(filter(None, (next(known, ""), name, problem)))


def _likely_key(key: Key) -> str:
    section: type[Section] = Settings
    if len(key) > 1:
        section = Backend if key[0] == "backends" else type(getattr(Settings(), str(key[0])))
    wrong, names = str(key[-1]), list(section.model_fields)
    elsewhere = [".".join(map(str, each)) for each in _keys() if each[-1] == wrong]
    if close := elsewhere or get_close_matches(wrong, names, 1):
        return f"did you mean {close[0]}?"
    return f"the keys here are {', '.join(names)}"
