"""A real Prometheus scrapes two loaded replicas that share one simulated engine."""

import json
import math
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from string import Template
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener
from uuid import uuid4

import pytest
import yaml

from loadgen import processes
from tests.deploy.files import DEPLOY, output, program, read
from tests.docs.pages import first_column

REQUESTS, FLEX_REQUESTS = 400, 8
BACKGROUND = '{priority="background"}'
OF_BACKGROUND = (f"sortedf_class_requests_waiting{BACKGROUND}", "sortedf_kv_background_tokens")
KV_TOKENS = 16_000
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/sortedf.json").read_text())
QUERIES = {
    (panel["title"], target["legendFormat"]): target["expr"]
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", ())
}
TRIGGERS = read("kubernetes/scaledobject.yaml")["spec"]["triggers"]


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=30) as response:
        return response.read().decode()


def flex_request(url):
    """The engine has room for one at a time, so that some wait for several scrapes."""
    messages = [{"role": "user", "content": f"{uuid4()}" + " word" * (KV_TOKENS // 2)}]
    body = {"messages": messages, "max_tokens": 400, "service_tier": "flex"}
    headers = {"content-type": "application/json"}
    return get(Request(f"{url}/v1/chat/completions", json.dumps(body).encode(), headers))


@dataclass
class Scraped:
    prometheus_url: str
    gateway_url: str
    logs: list  # Each replica's request log.
    background_peaks: dict | None = None  # By query, while there was only background work.

    def api(self, path, **parameters):
        return json.loads(get(f"{self.prometheus_url}/api/v1/{path}?{urlencode(parameters)}"))[
            "data"
        ]

    def values(self, query, **chosen):
        """The query's numbers now, with Grafana's variables filled in."""
        variables = {"job": ".*", "model": ".*", "engine": ".*"} | chosen
        query = Template(query).substitute(variables, __range="1h", __rate_interval="1h")
        values = (float(each["value"][1]) for each in self.api("query", query=query)["result"])
        return [each for each in values if math.isfinite(each)]

    def peak(self, query):
        (value,) = self.values(f"max(max_over_time(({query})[3m:250ms]))")
        return value

    def wait_for(self, query):
        deadline_s = time.monotonic() + 60
        while not self.values(query):
            assert time.monotonic() < deadline_s, f"no data for {query}"
            time.sleep(0.1)


def prometheus(folder, replicas):
    """The shipped configuration and rules, at a faster pace and with only these targets."""
    config = read("prometheus/prometheus.yml")
    targets = [{"targets": [f"127.0.0.1:{each.port}" for each in replicas]}]
    (job,) = config["scrape_configs"]
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(DEPLOY / "prometheus" / each) for each in config["rule_files"]],
        "scrape_configs": [{"job_name": job["job_name"], "static_configs": targets}],
    }
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    command = [program("prometheus"), *flags, "--web.listen-address=127.0.0.1:{port}"]
    return processes.server(command, "/-/ready")


@pytest.fixture(scope="module")
def scraped(tmp_path_factory):
    program("prometheus")
    program("redis-server")
    folder = tmp_path_factory.mktemp("scrape")
    with ExitStack() as stack:
        start = stack.enter_context
        redis = start(processes.redis(folder))
        # Slow enough that waiting, and not the CPU, makes the latencies.
        engine = start(processes.engine("--speed", 40, "--kv-tokens", KV_TOKENS))
        shared = [f"--redis=redis://127.0.0.1:{redis.port}", "--ttft-goal=1"]
        logs = [folder / "first.jsonl", folder / "second.jsonl"]
        own = [[f"--request-log={each}"] for each in logs]
        own[0].append(f"--batch-dir={folder}/batches")
        replicas = [start(processes.gateway(engine.url, *shared, *each)) for each in own]
        scraped = Scraped(start(prometheus(folder, replicas)).url, replicas[0].url, logs)
        # What ends before the first scrape is in no rate.
        scraped.wait_for("count(sortedf_e2e_request_latency_seconds_count) == 2")
        with ThreadPoolExecutor(FLEX_REQUESTS) as pool:
            list(pool.map(flex_request, [replicas[0].url] * FLEX_REQUESTS))
        scraped.wait_for(f"sum(sortedf_class_requests_total{BACKGROUND}) == {FLEX_REQUESTS}")
        queries = (each["metadata"]["query"] for each in TRIGGERS)
        scraped.background_peaks = {each: scraped.peak(each) for each in (*queries, *OF_BACKGROUND)}
        flags = [f"--requests={REQUESTS}", "--hide-lengths", "--timeout=90", "--json=-"]
        flags += [f"--url={each.url}" for each in replicas]
        result = json.loads(output(sys.executable, "-m", "loadgen", "run", *flags))
        assert result["completed"] == REQUESTS
        scraped.wait_for(f"sum(sortedf_e2e_request_latency_seconds_count) == {REQUESTS}")
        yield scraped


def test_every_dashboard_query_returns_data(scraped):
    assert [name for name, query in QUERIES.items() if not scraped.values(query)] == []


def test_every_dashboard_variable_has_values(scraped):
    _, *variables = DASHBOARD["templating"]["list"]
    for variable in variables:
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        assert scraped.values(f"count by ({label}) ({series}) unless on ({label}) vector(0)")


@pytest.mark.parametrize("panel", ["Latency", "Latency over the time range"])
@pytest.mark.parametrize("percentile", ["p95", "p99"])
def test_the_dashboards_tail_is_that_of_the_logged_interactive_requests(scraped, panel, percentile):
    """A client's own figures would include its lag on a busy machine."""
    lines = [json.loads(line) for log in scraped.logs for line in log.read_text().splitlines()]
    latencies_s = sorted(each["latency_s"] for each in lines if not each["background"])
    assert len(latencies_s) == REQUESTS
    measured_s = latencies_s[REQUESTS * int(percentile[1:]) // 100 - 1]
    assert scraped.values(QUERIES[panel, percentile]) == [pytest.approx(measured_s, rel=0.15)]


def test_replicas_add_up_and_the_budget_counts_once(scraped):
    assert scraped.values(QUERIES["Replicas", "ready"]) == [2]
    assert scraped.values(QUERIES["KV use against budget", "budget"]) == [KV_TOKENS]
    used = QUERIES["KV use against budget", "used"]
    assert scraped.peak(used) > 0
    assert scraped.peak(f"abs({used} - sum(sortedf_kv_used_tokens))") == 0
    assert scraped.peak(QUERIES["Backlog", "{{model_name}}"]) > scraped.peak(
        "sortedf_num_requests_waiting"
    )


def test_the_filters_keep_what_is_chosen_and_drop_the_rest(scraped):
    def shown(**chosen):
        return {name[0] for name, query in QUERIES.items() if scraped.values(query, **chosen)}

    of_tenants = {title for title, _ in QUERIES if title.endswith("by tenant")}
    assert shown(model="simulated", engine="http://127.0.0.1:.+", job="sortedf") == shown()
    of_replicas = {"Replicas", "CPU", "Planning time", "Batch lines left", "Batch storage"}
    assert shown(model="another") == of_replicas | of_tenants
    assert {"Engine health", "KV use against budget"} <= shown() - shown(engine="another")
    assert shown(job="another") == set()


@pytest.mark.parametrize("trigger", TRIGGERS, ids=lambda each: each["name"])
def test_each_autoscaling_query_is_one_number_that_follows_only_interactive_load(scraped, trigger):
    query = trigger["metadata"]["query"]
    assert scraped.peak(query) > 0
    assert (
        scraped.background_peaks[query] == 0 < min(map(scraped.background_peaks.get, OF_BACKGROUND))
    )
    scraped.wait_for(f"({query}) == 0")
    assert len(scraped.values(query)) == 1


def test_the_rules_record_data_and_read_only_metrics_that_exist(scraped):
    rules = [rule for group in scraped.api("rules")["groups"] for rule in group["rules"]]
    for rule in rules:
        if rule["type"] == "recording":
            scraped.wait_for(rule["name"])
    read_names = {
        name for rule in rules for name in re.findall(r"(?<!:)sortedf_\w+", rule["query"])
    }
    assert read_names <= set(scraped.api("label/__name__/values"))


def test_promtool_passes_the_metrics_page(scraped):
    output(program("promtool"), "check", "metrics", stdin=get(f"{scraped.gateway_url}/metrics"))


def test_the_docs_list_exactly_the_metrics_that_are_served(scraped):
    served = re.findall(r"^# TYPE sortedf_(\w+)", get(f"{scraped.gateway_url}/metrics"), re.M)
    listed = first_column("monitoring", "Metrics")
    assert listed == {name for name in served if not name.startswith("process_")}
