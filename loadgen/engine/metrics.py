"""The simulated engine's /metrics: vLLM's names, and two gauges that only a simulation has."""

import time
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from loadgen.engine.runner import Runner


class EngineMetrics(Collector):
    def __init__(self, runner: Runner, model_name: str) -> None:
        self._runner, self._model_name = runner, model_name
        self._started_at = time.time()

    def collect(self) -> Iterator[Metric]:
        runner, model, spec = self._runner, self._runner.model, self._runner.model.spec
        gauge, counter = GaugeMetricFamily, CounterMetricFamily
        kv_share = min(1.0, model.used_tokens / spec.usable_tokens)
        for kind, name, meaning, value in (
            (gauge, "vllm:num_requests_running", "Sequences in the batch.", len(model.running)),
            (gauge, "vllm:num_requests_waiting", "Sequences queued.", len(model.waiting)),
            (gauge, "vllm:kv_cache_usage_perc", "Share of the KV cache in use.", kv_share),
            (counter, "vllm:num_preemptions", "Sequences preempted.", model.preemptions),
            (counter, "vllm:prefix_cache_queries", "Tokens looked up.", model.queried_tokens),
            (counter, "vllm:prefix_cache_hits", "Tokens found cached.", model.hit_tokens),
            (counter, "vllm:generation_tokens", "Tokens generated.", runner.generated_tokens),
            (
                gauge,
                "sim_held_tokens",
                "Prompt and output tokens of running and waiting sequences.",
                runner.held_tokens,
            ),
            (gauge, "sim_held_tokens_peak", "The most ever held.", runner.peak_held_tokens),
        ):
            family = kind(name, meaning, labels=["engine", "model_name"])
            family.add_metric(["0", self._model_name], value)
            yield family
        blocks = spec.usable_tokens // spec.block_tokens + 1  # vLLM never uses one of its blocks.
        facts = {
            "block_size": spec.block_tokens,
            "enable_prefix_caching": spec.prefix_caching,
            "engine": 0,
            "kv_cache_size_tokens": blocks * spec.block_tokens,
            "num_gpu_blocks": blocks,
        }
        info = gauge("vllm:cache_config_info", "The KV cache's shape.", labels=list(facts))
        info.add_metric([str(each) for each in facts.values()], 1)
        yield info
        yield gauge("process_start_time_seconds", "When it started.", self._started_at)
