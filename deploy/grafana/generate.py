"""Writes dashboards/sortedf.json. Run `python deploy/grafana/generate.py` after a change here.

Queries read the gateway's own metrics, so the dashboard works without the recording rules.
"""

from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import (
    BigValueColorMode,
    BigValueGraphMode,
    DataSourceRef,
    LegendDisplayMode,
    LegendPlacement,
    TooltipDisplayMode,
)
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    VariableOption,
    VariableRefresh,
)

OUTPUT = Path(__file__).parent / "dashboards" / "sortedf.json"

_SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
_JOB = 'job=~"$job"'
_MODEL = f'{_JOB}, model_name=~"$model"'
_LATENCIES = (
    ("Latency", "e2e_request_latency", "From arrival to the end, of completed requests."),
    ("Time to first token", "time_to_first_token", "From arrival, of streamed requests."),
    ("Queue wait", "request_queue_time", "Time spent in the gateway's backlog."),
)

Queries = dict[str, str]  # From each legend to its PromQL.


def _rate(name: str, labels: str = _MODEL, window: str = "$__rate_interval") -> str:
    return f"rate(sortedf_{name}{{{labels}}}[{window}])"


def _percentiles(name: str, labels: str = _MODEL, window: str = "$__rate_interval") -> Queries:
    buckets = f"sum by (le) ({_rate(f'{name}_seconds_bucket', labels, window)})"
    return {f"p{p}": f"histogram_quantile({p / 100}, {buckets})" for p in (50, 95, 99)}


def _by_model(name: str) -> Queries:
    return {"{{model_name}}": f"sum by (model_name) (sortedf_{name}{{{_MODEL}}})"}


def _of_chosen_models(series: str) -> str:
    """Drop engines that serve only other models. One that never came up has none, and stays."""
    info = "sortedf_engine_model_info"
    return f"{series} unless on (engine) ({info}{{{_JOB}}} unless on (engine) {info}{{{_MODEL}}})"


def _by_engine(over_replicas: str, name: str) -> str:
    series = f'sortedf_{name}{{{_JOB}, engine=~"$engine"}}'
    return f"{over_replicas} by (engine) ({_of_chosen_models(series)})"


def _targets(queries: Queries) -> list[prometheus.Dataquery]:
    return [
        prometheus.Dataquery().expr(query).legend_format(legend).ref_id(chr(ord("A") + number))
        for number, (legend, query) in enumerate(queries.items())
    ]


def _graph(title: str, unit: str, description: str, queries: Queries) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).placement(LegendPlacement.BOTTOM)
    return (
        timeseries.Panel()
        .title(title)
        .description(description)
        .unit(unit)
        .min(0)
        .height(8)
        .legend(legend.display_mode(LegendDisplayMode.LIST))
        .tooltip(common.VizTooltipOptions().mode(TooltipDisplayMode.MULTI))
        .targets([each.range() for each in _targets(queries)])
    )


def _headline(title: str, name: str, description: str) -> stat.Panel:
    return (
        stat.Panel()
        .title(f"{title} over the time range")
        .description(description)
        .unit("s")
        .height(4)
        .color_mode(BigValueColorMode.NONE)
        .graph_mode(BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .targets([each.instant() for each in _targets(_percentiles(name, window="$__range"))])
    )


def _backlog_panels() -> list[timeseries.Panel]:
    intervals = _rate("output_interval_total")
    return [
        _graph(
            "Backlog",
            "short",
            "Interactive requests that wait here. The engines' own queues stay near zero.",
            _by_model("num_requests_waiting"),
        ),
        _graph(
            "Backlog as work",
            "s",
            "How long one engine would take to work the backlog off. Scale engines on this.",
            _by_model("backlog_work_seconds"),
        ),
        _graph(
            "Why requests wait",
            "short",
            "Seconds waited in each second, by what last held a request. Counted when it ends.",
            {"{{reason}}": f"sum by (reason) ({_rate('waited_seconds_total')})"},
        ),
        _graph(
            "Outcomes",
            "reqps",
            "How requests ended. Those refused before their model was known are under (none).",
            {"{{outcome}}": f"sum by (outcome) ({_rate('requests_total')}) > 0"},
        ),
        _graph(
            "Deadlines",
            "reqps",
            "Requests that have one: answered in time, late or not at all, or refused early.",
            {"{{result}}": f"sum by (result) ({_rate('deadlines_total')})"},
        ),
        _graph(
            "Predictor coverage",
            "percentunit",
            "Answers against their predicted interval: ideally 10% below, 80% within, 10% above.",
            {"{{result}}": f"sum by (result) ({intervals}) / scalar(sum({intervals}))"},
        ),
        _graph(
            "Tokens a second",
            "short",
            "Counted when a request completes.",
            {each: f"sum({_rate(f'{each}_tokens_total')})" for each in ("prompt", "generation")},
        ),
        _graph(
            "Time per output token",
            "s",
            "Each stream's mean time between tokens.",
            _percentiles("request_time_per_output_token"),
        ),
    ]


def _class_panels() -> list[timeseries.Panel]:
    def by_class(series: str) -> Queries:
        return {"{{priority}}": f"sum by (priority) ({series})"}

    def p95(name: str) -> Queries:
        buckets = f"sum by (priority, le) ({_rate(f'class_{name}_seconds_bucket')})"
        return {"{{priority}}": f"histogram_quantile(0.95, {buckets})"}

    def gauge(name: str) -> Queries:
        return by_class(f"sortedf_class_{name}{{{_MODEL}}}")

    met, judged = _rate("goals_total", f'{_MODEL}, result="met"'), _rate("goals_total")
    outcomes = _rate("class_requests_total", f'{_MODEL}, priority="background"')
    panels = (
        (
            "Within goals",
            "percentunit",
            "Of interactive requests. Empty unless a goal is set.",
            {"{{model_name}}": f"sum by (model_name) ({met}) / sum by (model_name) ({judged})"},
        ),
        ("Latency by class", "s", "The p95.", p95("e2e_request_latency")),
        ("First token by class", "s", "The p95, of streams.", p95("time_to_first_token")),
        ("Time per token by class", "s", "The p95.", p95("request_time_per_output_token")),
        ("Running by class", "short", "Requests on an engine.", gauge("requests_running")),
        ("Waiting by class", "short", "Requests in the backlog.", gauge("requests_waiting")),
        (
            "Output by class",
            "short",
            "Tokens a second. Those of background work are idle capacity put to use.",
            by_class(_rate("class_generation_tokens_total")),
        ),
        (
            "Background outcomes",
            "reqps",
            "How flex requests and the lines of batches ended. No alert counts them.",
            {"{{outcome}}": f"sum by (outcome) ({outcomes}) > 0"},
        ),
    )
    return [_graph(*each) for each in panels]


def _batch_panels() -> list[timeseries.Panel]:
    panels = (
        ("Batch lines left", "short", "Of all batches that have not ended.", "unfinished_lines"),
        ("Batch storage", "bytes", "Compare it with limits.max_batch_dir_bytes.", "stored_bytes"),
    )
    return [
        _graph(*about, {"{{instance}}": f"sortedf_batch_{name}{{{_JOB}}}"})
        for *about, name in panels
    ]


def _engine_rate(name: str) -> str:
    return _of_chosen_models(_rate(name, f'{_JOB}, engine=~"$engine"'))


def _step_term(term: str) -> str:
    series = f'sortedf_engine_step_term_seconds{{{_JOB}, engine=~"$engine", term="{term}"}}'
    return f"avg by (engine) ({_of_chosen_models(series)})"


def _engine_panels() -> list[timeseries.Panel]:
    used, budget = _by_engine("sum", "kv_used_tokens"), _by_engine("max", "kv_budget_tokens")
    learned = _by_engine("avg", "kv_learned_tokens")
    return [
        _graph(
            "KV use against budget",
            "short",
            "Tokens on all chosen engines. The correction is traffic around the gateway.",
            {
                "used": f"sum({used})",
                "background": f"sum({_by_engine('sum', 'kv_background_tokens')})",
                "budget": f"sum({budget})",
                "found to hold": f"sum({learned})",
                "correction": f"sum({_by_engine('max', 'kv_correction_tokens')})",
            },
        ),
        _graph(
            "KV use of each engine",
            "percentunit",
            "Interactive requests, as a share of the stated or else the learned size.",
            {"{{engine}}": f"{used} / ({budget} > 0 or {learned} > 0)"},
        ),
        _graph(
            "Running requests",
            "short",
            "Of all replicas, without background work.",
            {"{{engine}}": _by_engine("sum", "num_requests_running")},
        ),
        _graph(
            "Engine health",
            "percentunit",
            "The share of replicas that can use the engine.",
            {"{{engine}}": _by_engine("avg", "engine_up")},
        ),
        _graph(
            "Attempts",
            "reqps",
            "Requests sent to engines, retries included.",
            {"{{result}}": f"sum by (result) ({_engine_rate('engine_attempts_total')})"},
        ),
        _graph(
            "Step time",
            "s",
            "Of one step as measured, and of an empty one as learned. The gap is the batch's work.",
            {
                "{{engine}}": _by_engine("avg", "engine_step_seconds"),
                "{{engine}} base": _step_term("base"),
            },
        ),
        _graph(
            "Prompt speed",
            "short",
            "Tokens that an engine computes in a second, as learned, for a short prompt.",
            {"{{engine}}": f"1 / {_step_term('prefill')}"},
        ),
    ]


def _session_panels() -> list[timeseries.Panel]:
    cached, sent = (_engine_rate(f"engine_{each}_tokens_total") for each in ("cached", "prompt"))
    hits, queries = (_rate(f"prefix_cache_{each}_total") for each in ("hits", "queries"))
    return [
        _graph(
            "Cache hits",
            "percentunit",
            "Of prompt tokens: as the gateway expects, and as answers say where their usage does.",
            {
                "expected": f"sum({cached}) / sum({sent})",
                "reported": f"sum({hits}) / sum({queries})",
            },
        ),
        _graph(
            "Sessions",
            "short",
            "Once sessions outgrow the caches, some wait for a resident one's place.",
            {
                "resident": f"sum({_by_engine('max', 'sessions_resident')})",
                "waiting": f"sum(sortedf_sessions_waiting{{{_MODEL}}})",
            },
        ),
        _graph(
            "Idle cache",
            "short",
            "Tokens that an engine is believed to remember, and that no running request holds.",
            {"{{engine}}": _by_engine("max", "kv_idle_tokens")},
        ),
    ]


def _tenant_panels() -> list[timeseries.Panel]:
    def total(name: str) -> str:
        return f"sum by (tenant) ({_rate(f'tenant_{name}_total', _JOB)})"

    waiting = f"sum by (tenant) (sortedf_tenant_requests_waiting{{{_JOB}}})"
    panels = (
        ("Engine time by tenant", "short", "Who uses the fleet.", total("engine_seconds")),
        ("Waiting by tenant", "short", "Requests in the backlog.", waiting),
        ("Refused by tenant", "reqps", "For lack of room or time.", total("refused")),
        ("Over quota by tenant", "reqps", "Refused, or made background.", total("over_quota")),
    )
    return [_graph(*about, {"{{tenant}}": query}) for *about, query in panels]


def _gateway_panels() -> list[timeseries.Panel]:
    return [
        _graph(
            "Replicas",
            "short",
            "With Redis, all ready replicas should be sharing budgets.",
            {
                "ready": f"sum(sortedf_ready{{{_JOB}}})",
                "sharing budgets": f"sum(sortedf_redis_up{{{_JOB}}})",
            },
        ),
        _graph(
            "CPU",
            "percentunit",
            "A replica's event loop can use one core.",
            {"{{instance}}": _rate("process_cpu_seconds_total", _JOB)},
        ),
        _graph(
            "Planning time",
            "s",
            "How long one scheduling round held the event loop.",
            _percentiles("planning_time", _JOB),
        ),
    ]


def _variable(name: str, series: str, label: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .datasource(_SOURCE)
        .query(f"label_values({series}, {label})")
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        .multi(True)
        .include_all(True)
        .all_value(".*")
        .current(VariableOption(text="All", value="$__all"))
    )


def render() -> str:
    board = (
        dashboard.Dashboard("sortedf")
        .uid("sortedf")
        .tags(["sortedf", "llm"])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
        .with_variable(_variable("job", "sortedf_ready", "job"))
        .with_variable(_variable("model", f"sortedf_requests_total{{{_JOB}}}", "model_name"))
        .with_variable(_variable("engine", f"sortedf_engine_up{{{_JOB}}}", "engine"))
    )
    rows = {
        "Latency of interactive requests (by model)": [
            *(_headline(*each) for each in _LATENCIES),
            *(_graph(title, "s", about, _percentiles(name)) for title, name, about in _LATENCIES),
        ],
        "Backlog and outcomes (by model)": _backlog_panels(),
        "Classes and background work (by model)": _class_panels(),
        "Engines (by model and engine)": _engine_panels(),
        "Sessions and caches (by model and engine)": _session_panels(),
        "Tenants": _tenant_panels(),
        "Batches": _batch_panels(),
        "Gateway": _gateway_panels(),
    }
    for row, (title, panels) in enumerate(rows.items(), start=1):
        board.with_row(dashboard.Row(title).id(100 * row))
        for number, panel in enumerate(panels, start=100 * row + 1):
            board.with_panel(panel.id(number).datasource(_SOURCE).span(8))
    return str(JSONEncoder(sort_keys=True, indent=2).encode(board.build())) + "\n"


if __name__ == "__main__":
    OUTPUT.write_text(render())
