"""The published formats, and what each leaves unsaid."""

from collections.abc import Set
from dataclasses import dataclass


@dataclass(frozen=True)
class Format:
    name: str
    time_unit: str | None = None  # Of numeric times and durations whose names have none.
    block_tokens: int | None = None


AIPERF = Format("aiperf", "ms", 512)
AZURE = Format("azure")
BAILIAN = Format("bailian", "s", 16)
GATEWAY_LOG = Format("gateway-log", "s")
GUIDELLM = Format("guidellm", "s")
LITELLM = Format("litellm")
MOONCAKE = Format("mooncake", "ms", 512)
MOONCAKE_OR_BAILIAN = Format("mooncake-or-bailian")  # Nothing tells which, nor the unit.
OTEL = Format("opentelemetry")
SHAREGPT = Format("sharegpt")
VLLM_RESULT = Format("vllm-result", "s")
WEKA = Format("weka", "s")

_MARKS = (  # The first whose names are all there.
    (GATEWAY_LOG, "version arrivedat outcome"),
    (Format("tracelab", "ms"), "prefixlen inputlen roundidx"),
    (Format("tracelab", "ms"), "toolwaitafterms"),
    (Format("tracelab"), "inputtokenstotal roundindex"),
    (BAILIAN, "inputlength outputlength chatid"),
    (AIPERF, "outputlength sessionid delay"),
    (AIPERF, "outputlength textinput"),
    (AIPERF, "outputlength text"),
    (Format("sessions"), "sessionid turn ts"),
    (MOONCAKE, "inputlength outputlength hashids"),
    (MOONCAKE_OR_BAILIAN, "inputlength outputlength timestamp"),
    (Format("lmbench", "s"), "generationtokens launchtime"),
    (Format("llmperf", "s"), "numberinputtokens numberoutputtokens"),
    (LITELLM, "starttime prompttokens completiontokens"),
    (Format("openai-batch"), "customid bodymodel"),
    (Format("openai-batch"), "customid responsestatuscode"),
    (Format("anthropic"), "cachereadinputtokens inputtokens"),
    (Format("anthropic"), "usageinputtokens stopreason"),
    (Format("openai"), "object usagetotaltokens"),
    (Format("messages"), "messages"),
    (AZURE, "generatedtokens"),
    (Format("burstgpt", "s"), "responsetokens"),
    (Format("vidur", "s"), "numdecodetokens"),
)


def format_of(plain_names: Set[str], block_tokens: int | None) -> Format | None:
    """`plain_names` are those of every row, and `block_tokens` is what its ids were seen to fit."""
    if any("genaiusage" in name or "genaiinput" in name for name in plain_names):
        return OTEL
    for format, marks in _MARKS:
        if plain_names >= set(marks.split()):
            return BAILIAN if format is MOONCAKE and block_tokens == 16 else format
    return None
