"""Counts prompts with the model's own tokenizer and chat template. Call it off the event loop."""

import json
import logging
from datetime import datetime
from pathlib import Path
from typing import Any

from gateway.dialects.prompt import Prompt
from gateway.errors import UserError
from gateway.estimation.ratio import TOKENS_PER_MESSAGE
from gateway.files.reading import read_text

log = logging.getLogger("sortedf")

_FILES = ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja")


class LocalTokenizer:
    def __init__(self, name: str, file: Path) -> None:
        self.name = name
        self._encode = _batch_encoder(file)
        config_file, template_file = (file.with_name(each) for each in _FILES[1:])
        config = json.loads(read_text(config_file)) if config_file.exists() else {}
        source = read_text(template_file) if template_file.exists() else config.get("chat_template")
        if isinstance(source, list):
            source = {each["name"]: each["template"] for each in source}.get("default")
        self.template = _compile(source) if source else None
        self._special_tokens = {
            key: value["content"] if isinstance(value, dict) else value
            for key, value in config.items()
            if key.endswith("_token") and isinstance(value, str | dict)
        }

    @classmethod
    def load(cls, name: str) -> "LocalTokenizer":
        """`name` is a tokenizer.json, its folder, or a repository on Hugging Face."""
        try:
            path = Path(name).expanduser()
            if not path.exists():
                if name.startswith((".", "/", "~")) or name.endswith(".json"):
                    raise FileNotFoundError("no such file or folder")
                path = _download(name)
            return cls(name, path / _FILES[0] if path.is_dir() else path)
        except Exception as error:  # The tokenizers library raises plain Exception.
            reason = str(error).partition("\n")[0]
            raise UserError(f"--tokenizer {name}: cannot load it: {reason}") from None

    def count(self, prompt: Prompt) -> int | None:
        try:
            return self._count_prompt(prompt)
        except Exception:  # Such as text that the vocabulary lacks. The engine judges that.
            log.debug("the tokenizer refused a request")
            return None

    def _count_prompt(self, prompt: Prompt) -> int:
        if not prompt.messages:
            return self._count(prompt.texts, special_tokens=True)
        if self.template:
            try:
                return self._count([self._render(prompt)], special_tokens=False)
            except Exception:  # A template may refuse a chat that the engine's own one takes.
                log.debug("the chat template refused a request")
        overhead = TOKENS_PER_MESSAGE * len(prompt.messages)
        return self._count(prompt.pieces, special_tokens=False) + overhead

    def _render(self, prompt: Prompt) -> str:
        assert self.template
        fields = dict(prompt.template_fields)
        extra = fields.pop("chat_template_kwargs", None) or {}
        variables = {**self._special_tokens, "add_generation_prompt": True, **fields, **extra}
        return str(self.template.render(variables, messages=prompt.messages))

    def _count(self, texts: list[str], special_tokens: bool) -> int:
        return sum(map(len, self._encode(texts, add_special_tokens=special_tokens)))


def _batch_encoder(file: Path) -> Any:
    """A batch call, since those let go of the interpreter lock in every version."""
    from tokenizers import Tokenizer

    tokenizer: Any = Tokenizer.from_file(str(file))
    if hasattr(tokenizer, "compile"):
        tokenizer.truncation = tokenizer.padding = None
        return tokenizer.compile().encode_batch
    tokenizer.no_truncation()  # Before 1.0, which an engine's own environment may still need.
    tokenizer.no_padding()
    return tokenizer.encode_batch_fast


def _download(repository: str) -> Path:
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import EntryNotFoundError, HfHubHTTPError

    file = Path(hf_hub_download(repository, _FILES[0]))
    for optional in _FILES[1:]:
        try:
            hf_hub_download(repository, optional)
        except (EntryNotFoundError, HfHubHTTPError):
            log.debug("%s has no %s", repository, optional)
    return file


def _compile(source: str) -> Any:
    """With the helpers that Hugging Face gives to chat templates."""
    from jinja2 import TemplateError
    from jinja2.sandbox import ImmutableSandboxedEnvironment

    def refuse(message: str) -> None:
        raise TemplateError(message)

    def to_json(value: Any, **options: Any) -> str:
        return json.dumps(value, **{"ensure_ascii": False, **options})

    environment = ImmutableSandboxedEnvironment(
        trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"]
    )
    environment.filters["tojson"] = to_json
    environment.globals["raise_exception"] = refuse
    environment.globals["strftime_now"] = lambda pattern: datetime.now().strftime(pattern)
    # `generation` only marks the assistant's words for training.
    plain = source.replace("endgeneration ", "endif ").replace(" generation ", " if true ")
    return environment.from_string(plain if "endgeneration " in source else source)
