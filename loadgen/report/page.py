"""The report as one HTML file that loads nothing and runs no script."""

import base64
from collections.abc import Sequence
from typing import Any

import jinja2

from loadgen.effect.replay import Replay
from loadgen.report.charts import Charts
from loadgen.report.comparison import Comparison, featured, paired, plain_settings
from loadgen.results.summary import FORMULAS
from loadgen.results.table import change, figure, percent

_CAUSES = {
    "none": "It went at once, or the log gives no cause",
    "order": "Other requests came before it",
    "memory": "The engines' KV caches were full",
    "slots": "The engines ran as many requests as they take",
    "prefill": "The engines were still reading other prompts",
    "step_time": "It would have slowed many cheaper requests",
    "sessions": "It would have pushed a live session out of the cache",
    "goals": "It was background work, and interactive requests needed the room",
    "quota": "Its tenant had used its quota",
    "no_engine": "No engine was up",
}


def render_page(comparisons: Sequence[Comparison]) -> str:
    charts = Charts(comparisons)
    runs = [run for each in comparisons for run in each.runs]
    return _render(
        "page.html",
        charts,
        comparisons=comparisons,
        featured=featured(comparisons),
        conditions=list(dict.fromkeys(run.result.conditions for run in runs)),
        any_failed=any(run.summary["failed"] for run in runs),
        any_deadline=any(run.summary["in_time_share"] is not None for run in runs),
        any_goals=any(run.summary["within_goals_share"] is not None for run in runs),
        any_sessions=any(run.summary["sessions"] for run in runs),
        any_hits=any(run.summary["cache_hit_rate"] for run in runs),
        plain=plain_settings,
        styles=charts.styles,
        formulas=FORMULAS,
    )


def render_log_page(document: dict[str, Any], replay: Replay | None) -> str:
    comparison = replay and paired(
        {"plain balancer, simulated": replay.baseline, "gateway, as logged": replay.measured}
    )
    charts = Charts([comparison] if comparison else [])
    return _render("log.html", charts, comparison=comparison, causes=_CAUSES, **document)


def _render(template: str, charts: Charts, **values: Any) -> str:
    def image(plot: str, comparison: Comparison) -> str | None:
        svg = charts.draw(plot, comparison)
        return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}" if svg else None

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("loadgen.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": figure, "change": change, "percent": percent}
    return environment.get_template(template).render(image=image, **values)
