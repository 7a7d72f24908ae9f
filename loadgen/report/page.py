"""The report as one HTML file that loads nothing and runs no script."""

import base64
from collections.abc import Sequence

import jinja2

from loadgen.report.charts import Charts
from loadgen.report.comparison import Comparison, featured, plain_settings
from loadgen.results.summary import FORMULAS
from loadgen.results.table import change, figure, percent


def render_page(comparisons: Sequence[Comparison]) -> str:
    charts = Charts(comparisons)
    runs = [run for each in comparisons for run in each.runs]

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
    return environment.get_template("page.html").render(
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
        image=image,
        formulas=FORMULAS,
    )
