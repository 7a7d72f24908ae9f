"""What differs between engines: capacity, token counting, metrics, and what they reserve."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

from gateway.backends.exposition import series, total, values
from gateway.backends.fetch import Reply
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.dialects.fields import mapping, positive
from gateway.dialects.generate import GENERATE, GENERATE_STREAM
from gateway.dialects.messages import MESSAGES
from gateway.dialects.responses import RESPONSES
from gateway.scheduling.engine.calibration import Report

Get: TypeAlias = Callable[[str], Awaitable[Reply]]
Call: TypeAlias = tuple[str, dict[str, Any]]
_MAX_RANKS = 1024
_DEFAULT_SLOTS = 4  # llama.cpp's.


@dataclass(frozen=True)
class Facts:
    """What an engine says of itself. Sizes are those of one data-parallel rank."""

    kv_tokens: int | None = None
    least_tokens: int | None = None  # What its cache surely holds, where the size is not stated.
    block_tokens: int | None = None
    max_sequences: int | None = None
    context_tokens: int | None = None
    prefix_caching: bool = False
    cacheless: bool = False  # As an embedding model is. It needs no budget.
    ranks: tuple[str, ...] = ()  # Their labels in its metrics, if there are several.


class Generic:
    """Any OpenAI-compatible server. It is asked to count tokens as vLLM would be."""

    name = "generic"
    owner = ""  # Of its models, in /v1/models.
    health_path, metrics_path = "/health", "/metrics"
    metrics_wake_it = False  # Then they are read only while it has requests.
    in_nim = False  # NVIDIA's NIM may wrap it, and move its pages.
    rank_label = ""
    template_path = ""  # Renders a chat, for releases that cannot count one.
    refused_routes: tuple[str, ...] = ()
    default_output_tokens: ClassVar[Mapping[str, int]] = {}  # Elsewhere: the rest of the context.
    other_model_names: tuple[str, ...] = ()
    takes_unlisted_names = True
    adapter_separator = ""  # Where a request names an adapter as "base:adapter".
    loads_adapters_on_demand = False
    explains_queue = False  # Its metrics tell a wait for an adapter from a wait for room.
    continues_messages = False  # Whether it goes on from a last assistant message, with new text.
    keeps_white_space = False  # At the end of that message, whatever the chat template does.
    up_front_tokens = 0
    kept_back_share = most_kept_back_tokens = 0.0
    overflow_is_fatal = False
    stops_on_hang_up = True
    sums_usage = True
    running_metric = waiting_metric = output_metric = ""
    usage_metrics: tuple[str, ...] = ()
    held_metric = ""  # Where there is no usage gauge, this one shows that the page is not frozen.
    counter_metrics: tuple[str, ...] = ()  # The first that a page has never falls.

    async def facts(self, get: Get) -> Facts:
        async def serves(route: str) -> bool:
            return (await get(route)).status != 404  # A route that wants a POST answers 405.

        embeds = (await get("/v1/embeddings")).status == 405
        return Facts(cacheless=embeds and not (await serves(CHAT) or await serves(COMPLETIONS)))

    async def asleep(self, page: bytes, get: Get, suspect: bool) -> bool:
        """Whether it takes requests and runs none. `suspect` says that it seems to."""
        return False

    def report(self, page: bytes) -> Report | None:
        running, waiting = (
            self.read(page, self.running_metric),
            self.read(page, self.waiting_metric),
        )
        if not running or not waiting:
            return None
        usage = self.read(page, *self.usage_metrics)
        share = sum(usage) / len(usage) if usage and max(usage) <= 1 else None
        return Report(int(sum(running)), int(sum(waiting)), share)

    async def reports_without_metrics(self, get: Get) -> list[Report]:
        """One for each rank."""
        return []

    def read(self, page: bytes, *names: str) -> list[float]:
        """A gauge's value for each data-parallel rank."""
        return values(page, *names)

    def count_text(self, text: str) -> Call:
        return "/tokenize", {"prompt": text}

    def count_chat(self, chat: dict[str, Any]) -> Call:
        return "/tokenize", chat

    def read_count(self, answer: Any) -> int | None:
        if isinstance(answer, dict):
            if count := positive(answer.get("count", answer.get("input_tokens"))):
                return count
            answer = answer.get("tokens", answer.get("tokenize_response"))
        return len(answer) or None if isinstance(answer, list) else None


class Vllm(Generic):
    name = owner = "vllm"
    in_nim = True
    rank_label = "engine"
    refused_routes = (GENERATE, GENERATE_STREAM)
    default_output_tokens: ClassVar[Mapping[str, int]] = {COMPLETIONS: 16}
    running_metric, waiting_metric = "vllm:num_requests_running", "vllm:num_requests_waiting"
    output_metric = "vllm:generation_tokens_total"
    takes_unlisted_names = False
    loads_adapters_on_demand = explains_queue = continues_messages = True
    usage_metrics = ("vllm:kv_cache_usage_perc", "vllm:gpu_cache_usage_perc")
    counter_metrics = (output_metric, "vllm:prefix_cache_queries_total")

    async def facts(self, get: Get) -> Facts:
        page = (await get("/metrics")).body
        infos = [each for each, _ in series(page, "vllm:cache_config_info")]
        labels = infos[0] if infos else {}
        if labels.get("num_gpu_blocks") in ("0", "1"):  # One block is never usable.
            return Facts(cacheless=True)
        block, blocks = positive(labels.get("block_size")), positive(labels.get("num_gpu_blocks"))
        caching = labels.get("enable_prefix_caching", "True") == "True"
        if not block or not blocks:
            return replace(await super().facts(get), block_tokens=block, prefix_caching=caching)
        # Each data-parallel rank has a series that gives the blocks of all ranks, and keeps one.
        ranks = _several(each.get(self.rank_label, "") for each in infos)
        blocks = max(1, blocks // (len(ranks) or 1))
        tokens = (blocks - 1) * block
        # This is for one rank. It is smaller where layers share the blocks, and larger where a
        # block holds more than its label says.
        if stated := positive(labels.get("kv_cache_size_tokens")):
            tokens = min(stated, max(tokens, stated * (blocks - 1) // blocks))
        return Facts(positive(tokens), block_tokens=block, prefix_caching=caching, ranks=ranks)

    async def asleep(self, page: bytes, get: Get, suspect: bool) -> bool:
        states = series(page, "vllm:engine_sleep_state")
        if any(labels.get("sleep_state") == "awake" and not value for labels, value in states):
            return True
        return suspect and (await get("/is_paused")).fields().get("is_paused") is True

    def report(self, page: bytes) -> Report | None:
        if not (report := super().report(page)):
            return None
        deferred = min(report.waiting, self._deferred(page, report.waiting))
        return report._replace(waiting=report.waiting - deferred, deferred=deferred)

    def _deferred(self, page: bytes, waiting: int) -> int:
        if reasons := series(page, "vllm:num_requests_waiting_by_reason"):
            return int(sum(n for labels, n in reasons if labels.get("reason") != "capacity"))
        # Older releases only name the adapters, in series whose value is their time.
        history = series(page, "vllm:lora_requests_info")
        now = max(history, key=lambda each: each[1])[0] if history else {}
        wanted, loaded = (
            set(now.get(f"{state}_lora_adapters", "").split(",")) - {""}
            for state in ("waiting", "running")
        )
        full = len(loaded) >= (positive(now.get("max_lora")) or 1)
        return waiting if full and wanted - loaded else 0


class Sglang(Generic):
    name = owner = "sglang"
    health_path = "/v1/models"  # Its /health generates a token, and fails during a long prompt.
    in_nim = True
    rank_label = "dp_rank"
    refused_routes = (GENERATE, GENERATE_STREAM)  # Its own /generate is not TGI's.
    default_output_tokens: ClassVar[Mapping[str, int]] = {COMPLETIONS: 16}
    kept_back_share = 0.098  # It starts at 0.7, and falls to this while nothing is retracted.
    most_kept_back_tokens = kept_back_share * 4096
    running_metric, waiting_metric = "sglang:num_running_reqs", "sglang:num_queue_reqs"
    output_metric = "sglang:generation_tokens_total"
    usage_metrics = ("sglang:token_usage",)
    counter_metrics = (output_metric,)
    adapter_separator = ":"
    continues_messages = keeps_white_space = True

    async def facts(self, get: Get) -> Facts:
        info = (await get("/server_info")).fields() or (await get("/get_server_info")).fields()
        tokens = positive(info.get("max_total_num_tokens"))
        states = info.get("internal_states")
        ranks = states if isinstance(states, list) and states else [{}]
        first = ranks[0] if isinstance(ranks[0], dict) else {}
        slots = positive(first.get("effective_max_running_requests_per_dp"))
        return Facts(
            kv_tokens=tokens,
            block_tokens=positive(info.get("page_size")),
            max_sequences=slots or positive(info.get("max_running_requests")),
            prefix_caching=not info.get("disable_radix_cache"),
            cacheless=not tokens and info.get("is_embedding") is True,
            ranks=_several(map(str, range(len(ranks)))),
        )

    async def reports_without_metrics(self, get: Get) -> list[Report]:
        """Its metrics are off by default."""
        loads = (await get("/v1/loads?include=core")).fields().get("loads")
        ranks = list(map(mapping, loads)) if isinstance(loads, list) else []
        reports = [
            Report(_count(each, "num_running_reqs"), _count(each, "num_waiting_reqs"), usage)
            for each in ranks
            if isinstance(usage := each.get("token_usage"), int | float) and 0 <= usage <= 1
        ]
        return reports if len(reports) == len(ranks) else []

    def read(self, page: bytes, *names: str) -> list[float]:
        """Tensor and pipeline ranks may each report the same requests."""
        by_rank: dict[str | None, float] = {}
        for labels, value in series(page, names[0]):
            rank = labels.get("dp_rank")
            by_rank[rank] = max(value, by_rank.get(rank, 0))
        return list(by_rank.values())


class Tgi(Generic):
    name = "tgi"
    refused_routes = (RESPONSES, MESSAGES)
    other_model_names = ("tgi",)  # The name that its own examples send.
    continues_messages = True
    up_front_tokens = 1024
    running_metric, waiting_metric = "tgi_batch_current_size", "tgi_queue_size"
    held_metric = "tgi_batch_current_max_tokens"
    counter_metrics = ("tgi_request_count",)

    async def facts(self, get: Get) -> Facts:
        info = (await get("/info")).fields()
        gauge = values((await get("/metrics")).body, "tgi_batch_max_total_tokens")
        return Facts(
            kv_tokens=positive(info.get("max_batch_total_tokens") or sum(gauge)),
            least_tokens=positive(info.get("max_total_tokens")),  # Or it would not have started.
            max_sequences=positive(info.get("max_concurrent_requests")),
            context_tokens=positive(info.get("max_total_tokens")),
            prefix_caching=True,
        )

    def count_text(self, text: str) -> Call:
        return "/tokenize", {"inputs": text}

    def count_chat(self, chat: dict[str, Any]) -> Call:
        return "/chat_tokenize", chat


class TensorRtLlm(Generic):
    name, owner = "trtllm", "tensorrt_llm"
    metrics_path = "/prometheus/metrics"  # Reading its /metrics empties that page.
    up_front_tokens = 1 << 40  # By default it admits a request only if all of `max_tokens` fits.
    running_metric, waiting_metric = "trtllm_num_requests_running", "trtllm_num_requests_waiting"
    held_metric = "trtllm_kv_cache_used_blocks"

    async def facts(self, get: Get) -> Facts:
        page = (await get("/metrics")).body
        block = int(max(values(page, "trtllm_kv_cache_tokens_per_block"), default=0))
        blocks = total(page, "trtllm_kv_cache_max_blocks") or 0
        return Facts(positive(blocks * block), prefix_caching=True)


class LlamaCpp(Generic):
    name = owner = "llamacpp"
    metrics_wake_it = True  # With --sleep-idle-seconds.
    refused_routes = (GENERATE, GENERATE_STREAM)
    template_path = "/apply-template"
    overflow_is_fatal = True
    stops_on_hang_up = False  # While busy, it does not notice that an unstreamed client has gone.
    sums_usage = False  # With several choices, its usage covers one.
    running_metric, waiting_metric = "llamacpp:requests_processing", "llamacpp:requests_deferred"
    counter_metrics = ("llamacpp:tokens_predicted_total",)

    async def facts(self, get: Get) -> Facts:
        props = (await get("/props")).fields()
        slot = props.get("default_generation_settings")
        context = positive(slot.get("n_ctx")) if isinstance(slot, dict) else None
        slots = positive(props.get("total_slots"))
        # Its default slots share one context. With -np each has its own, or an overflow will tell.
        tokens = context and context * (slots if slots and slots != _DEFAULT_SLOTS else 1)
        return Facts(tokens, max_sequences=slots, context_tokens=context)

    def count_text(self, text: str) -> Call:
        return "/tokenize", {"content": text, "add_special": True}

    def count_chat(self, chat: dict[str, Any]) -> Call:
        return "/v1/chat/completions/input_tokens", chat


def _count(fields: Mapping[str, Any], name: str) -> int:
    return positive(fields.get(name)) or 0


def _several(labels: Iterable[str]) -> tuple[str, ...]:
    """In the order in which the header counts ranks."""
    ranks = sorted(set(labels), key=lambda each: (len(each), each))[:_MAX_RANKS]
    return tuple(ranks) if len(ranks) > 1 else ()


KINDS = {
    kind.name: kind for kind in (Generic(), Vllm(), Sglang(), Tgi(), TensorRtLlm(), LlamaCpp())
}
