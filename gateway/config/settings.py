"""Every setting, with its default and its bounds. docs/configuration.md explains them."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from gateway.dialects import SCHEDULED_ROUTES
from gateway.dialects.values import MAX_VALUES
from gateway.scheduling.policy import Policy, PolicyName, SolverName

KindName: TypeAlias = Literal["auto", "vllm", "sglang", "tgi", "trtllm", "llamacpp", "generic"]
DNS_PREFIX = "dns+"
BACKGROUND = "background"  # The class below all that `priorities` lists.
TENANT_NAME = re.compile(r"[A-Za-z0-9][\w.:@/-]{0,63}", re.ASCII)
TENANT_NAME_RULE = "up to 64 letters, digits and _.:@/-, starting with a letter or digit"
_MIB = 1 << 20
_OWN_PAGES = ("/health", "/ready", "/metrics", "/status", "/v1/models")


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not yes or no")
    return value


def _whole_number(value: Any) -> Any:
    """`16,000` and `16.000` are thousands in some places and fractions in others."""
    if isinstance(value, float) or (isinstance(value, str) and re.search(r"\d[., ]\d", value)):
        raise ValueError("should be a whole number, written with digits only")
    return _not_a_switch(value)


def _fraction(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"\d+,\d{1,2}", value):
        return value.replace(",", ".")
    return _not_a_switch(value)


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _pairs(value: Any) -> Any:
    """A variable has `a=3,b=1` where the file has keys and values."""
    if isinstance(value, str):
        return dict(each.rpartition("=")[::2] for each in _listed(value))
    return value


def _tenant_name(name: str) -> str:
    if not TENANT_NAME.fullmatch(name):
        raise ValueError(f"should be {TENANT_NAME_RULE}")
    return name


def _tenant_or_all(name: str) -> str:
    """A number with no name is for every tenant."""
    return "*" if name in ("", "*") else _tenant_name(name)


def http_url(url: str) -> str:
    parts = urlsplit(url := url.strip())
    if parts.username or parts.password:
        raise ValueError("should hold no password; use api_key_env or api_key_file")
    if (
        parts.scheme.removeprefix(DNS_PREFIX) not in ("http", "https")
        or not parts.hostname
        or parts.port == 0
        or parts.query
        or parts.fragment
        or not re.fullmatch(r"[!-~]+", url)
        or not re.fullmatch(r"([^.]{1,63}\.)*[^.]{1,63}\.?", parts.hostname)
    ):
        raise ValueError("should be a URL such as http://127.0.0.1:8000")
    return f"{parts.scheme}://{parts.netloc.lower()}{parts.path.rstrip('/').removesuffix('/v1')}"


Count: TypeAlias = Annotated[int, BeforeValidator(_whole_number), Field(ge=1, le=1 << 40)]
Seconds: TypeAlias = Annotated[float, BeforeValidator(_fraction), Field(gt=0, le=1e7)]
Weight: TypeAlias = Annotated[float, BeforeValidator(_fraction), Field(ge=1e-3, le=1e6)]
TenantName: TypeAlias = Annotated[str, AfterValidator(_tenant_name)]
AnyTenant: TypeAlias = Annotated[str, AfterValidator(_tenant_or_all)]
PerTenant: TypeAlias = Annotated[dict[AnyTenant, Count], BeforeValidator(_pairs)]
Names: TypeAlias = Annotated[tuple[str, ...], BeforeValidator(_listed)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class Backend(Section):
    url: Annotated[str, AfterValidator(http_url)]
    kind: Annotated[KindName, BeforeValidator(_lower)] = "auto"
    models: Names = ()
    kv_budget: Count | None = None
    max_sequences: Count | None = None
    max_prefill_tokens: Count | None = None
    context_tokens: Count | None = None
    prefix_caching: bool | None = None
    tokenizer: str | None = None
    api_key_env: str | None = None
    api_key_file: Path | None = None
    ca_file: Path | None = None
    client_cert_file: Path | None = None
    client_key_file: Path | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_url(cls, value: Any) -> Any:
        return {"url": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.api_key_env and self.api_key_file:
            raise ValueError("should have api_key_env or api_key_file, not both")
        if self.client_key_file and not self.client_cert_file:
            raise ValueError("has a client_key_file, so it needs a client_cert_file")
        for key in ("ca_file", "client_cert_file"):
            if getattr(self, key) and not self.secure:
                raise ValueError(f"has a {key}, so its url should start with https://")
        return self

    @property
    def secure(self) -> bool:
        return self.url.removeprefix(DNS_PREFIX).startswith("https://")


class Prediction(Section):
    state_file: Path | None = None
    ignore_max_tokens: bool = False


class Limits(Section):
    max_body_bytes: Count = 32 * _MIB
    max_body_values: Count = MAX_VALUES
    max_backlog_requests: Count = 20_000
    max_backlog_bytes: Count = 1024 * _MIB
    max_wait_s: Seconds = 1800
    max_background_wait_s: Seconds = 21_600
    max_attempts: Count = 3
    max_batch_dir_bytes: Count = 20 * 1024 * _MIB
    max_tenant_batch_bytes: Count = 5 * 1024 * _MIB


class Timeouts(Section):
    connect_s: Seconds = 5
    silence_s: Seconds = 120
    outage_s: Seconds = 15
    client_s: Seconds = 60
    drain_s: Seconds = 300
    probe_s: Seconds = 3
    probe_interval_s: Seconds = 1


class Replicas(Section):
    namespace: Annotated[str, Field(pattern=r"^[\w.-]{1,64}$")] = "default"
    expected: Count = 2
    lease_s: Seconds = 5


class Quotas(Section):
    requests_per_minute: PerTenant = {}
    tokens_per_minute: PerTenant = {}
    excess: Annotated[Literal["refuse", "background"], BeforeValidator(_lower)] = "refuse"


class Tls(Section):
    cert_file: Path | None = None
    key_file: Path | None = None

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("has a key_file, so it needs a cert_file")
        return self


class Settings(Section):
    backends: Annotated[tuple[Backend, ...], BeforeValidator(_listed)] = ()
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, BeforeValidator(_whole_number), Field(ge=0, le=65535)] = 9000
    kv_budget: Count | None = None
    tokenizer: str | None = None
    policy: Annotated[PolicyName, BeforeValidator(_lower)] = Policy().name
    solver: Annotated[SolverName, BeforeValidator(_lower)] = Policy().solver
    prefill_weight: Annotated[float, BeforeValidator(_fraction), Field(ge=0, le=1e3)] = (
        Policy().prefill_weight
    )
    tail_guard: Annotated[float, BeforeValidator(_fraction), Field(gt=1, le=100)] | None = (
        Policy().tail_guard
    )
    ttft_goal_s: Seconds | None = None
    tpot_goal_s: Seconds | None = None
    priorities: Names = ("high", "default", "low")
    default_priority: str = "default"
    deadlines_s: Annotated[dict[str, Seconds], BeforeValidator(_pairs)] = {}
    tenant_weights: Annotated[dict[TenantName, Weight], BeforeValidator(_pairs)] = {}
    observe: bool = False
    keep_alive: Seconds | None = None
    resume_streams: bool = False
    api_keys_file: Path | None = None
    extra_routes: Names = ()
    request_log: str | None = None
    batch_dir: Path | None = None
    redis: str | None = Field(default=None, repr=False)
    tls: Tls = Tls()
    quotas: Quotas = Quotas()
    predictor: Prediction = Prediction()
    limits: Limits = Limits()
    timeouts: Timeouts = Timeouts()
    replicas: Replicas = Replicas()

    @property
    def scheduling(self) -> Policy:
        return Policy(
            name=self.policy,
            solver=self.solver,
            prefill_weight=self.prefill_weight,
            tail_guard=self.tail_guard,
            ttft_goal_s=self.ttft_goal_s,
            tpot_goal_s=self.tpot_goal_s,
        )

    @field_validator("tail_guard", "keep_alive", mode="before")
    @classmethod
    def _may_be_off(cls, value: Any) -> Any:
        return None if value is False or _lower(value) in ("off", "false", "no") else value

    @field_validator("redis")
    @classmethod
    def _redis_url(cls, url: str | None) -> str | None:
        if url is not None and not re.match(r"(rediss?|valkeys?|unix)://", url):
            raise ValueError("should start with redis://, rediss:// or unix://")
        return url and re.sub("^valkey", "redis", url)

    @field_validator("backends")
    @classmethod
    def _distinct(cls, backends: tuple[Backend, ...]) -> tuple[Backend, ...]:
        urls = [backend.url for backend in backends]
        if twice := next((url for url in urls if urls.count(url) > 1), None):
            raise ValueError(f"lists {twice} twice, which would double its budget")
        return backends

    @field_validator("extra_routes")
    @classmethod
    def _plain_paths(cls, routes: tuple[str, ...]) -> tuple[str, ...]:
        for route in routes:
            if not re.fullmatch(r"/[\w./-]+", route, re.ASCII) or route in SCHEDULED_ROUTES:
                raise ValueError(f"{route!r} should be an unscheduled path, such as /version")
            if route in _OWN_PAGES:
                raise ValueError(f"{route} is the gateway's own page")
        return routes

    @model_validator(mode="after")
    def _classes_exist(self) -> Self:
        classes = ", ".join(self.priorities)
        if self.default_priority not in self.priorities:
            raise ValueError(f"default_priority should be one of {classes}")
        if unknown := self.deadlines_s.keys() - set(self.priorities):
            raise ValueError(f"deadlines_s names {min(unknown)!r}, but the classes are {classes}")
        return self
