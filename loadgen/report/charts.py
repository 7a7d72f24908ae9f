"""The report's plots. Each is None where the results hold nothing to draw."""

import io
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator, PercentFormatter

from loadgen.report.comparison import Comparison, Run

# Okabe and Ito's colours, which colour-blind readers can tell apart, after a grey for the first.
_COLOURS = ("#5f6672", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", "-.", (0, (1, 1)))
_MAX_NAME_CHARS, _KEY_CHARS, _LEGEND_CHARS = 36, 8, 120
_MAX_POINTS = 600
_LEAST_S = 1e-4  # A logarithmic axis has no 0.
_THEME: Any = {
    "text.parse_math": False,  # A label may hold dollar signs.
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "sortedf",
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa1ac",
    "axes.grid": True,
    "grid.color": "#e8eaee",
    "lines.linewidth": 1.8,
    "lines.markersize": 4.5,
    "legend.frameon": False,
}


class Charts:
    """Draws with one colour for each label throughout."""

    def __init__(self, comparisons: Sequence[Comparison]) -> None:
        self._comparisons = comparisons
        names = dict.fromkeys(run.name for each in comparisons for run in each.runs)
        self.styles: dict[str, dict[str, Any]] = {
            name: {
                "color": _COLOURS[place % len(_COLOURS)],
                "linestyle": _DASHES[place // len(_COLOURS) % len(_DASHES)],
            }
            for place, name in enumerate(names)
        }

    def draw(self, plot: str, comparison: Comparison, file_format: str = "svg") -> bytes | None:
        plots: dict[str, Callable[[Comparison], Figure | None]] = {
            "latency": self._latency,
            "rate": lambda _: self._rate(),
            "size": self._size,
            "backlog": self._backlog,
        }
        with matplotlib.rc_context(_THEME), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # In SVG, the viewer's fonts supply it.
            figure = plots[plot](comparison)
            if figure is None:
                return None
            image = io.BytesIO()
            figure.savefig(image, format=file_format, dpi=120, metadata={"Date": None})
            return image.getvalue()

    def _latency(self, comparison: Comparison) -> Figure | None:
        if not any(run.summary["completed"] for run in comparison.runs):
            return None
        figure, (body, tail) = self._figure(comparison.runs, 2)
        for run in comparison.runs:
            latencies = [each.latency_s for each in run.result.records]
            times_s = np.sort([max(each, _LEAST_S) for each in latencies if each is not None])
            if not (count := len(times_s)):
                continue
            # Evenly spaced ranks, and more of them where the tail is.
            spaced = np.linspace(1, count, _MAX_POINTS // 2), np.geomspace(1, count, 100)
            ranks = count - np.unique(np.concatenate(spaced).round().astype(int))[::-1]
            shape: dict[str, Any] = self.styles[run.name] | {"marker": "o" if count == 1 else ""}
            body.step(times_s[ranks], (ranks + 1) / len(latencies), where="post", **shape)
            tail.step(times_s[ranks], 1 - ranks / len(latencies), where="pre", **shape)
        body.set(title="Share of requests done within", xlabel="latency (s)", ylim=(0, 1.02))
        body.yaxis.set_major_formatter(PercentFormatter(1))
        tail.set(title="The tail: share that took longer", xlabel="latency (s)")
        tail.set_xlim(left=0)
        _logarithmic(body, "x")
        _logarithmic(tail, "y", lambda share: f"{share * 100:g}%")
        return figure

    def _rate(self) -> Figure | None:
        lines: dict[str, list[tuple[float, Run]]] = defaultdict(list)
        for comparison in self._comparisons:
            for run in comparison.runs:
                if comparison.rate_per_s:
                    lines[run.name].append((comparison.rate_per_s, run))
        runs = [run for line in lines.values() for _, run in line]
        if all(len(line) < 2 for line in lines.values()):
            return None
        measures = ["mean", "p50", "p95", "p99"] * any(run.summary["completed"] for run in runs)
        measures += ["failed"] * any(run.summary["failed"] for run in runs)
        figure, panels = self._figure(runs, len(measures), count_failures=False)
        for measure, panel in zip(measures, panels, strict=True):
            for name, line in lines.items():
                values = [_measure(run, measure) for _, run in line]
                panel.plot([rate for rate, _ in line], values, marker="o", **self.styles[name])
            panel.set(xlabel="offered requests/s", title=f"Latency {measure} (s)")
            if measure == "failed":
                panel.set_title("Failed")
                panel.yaxis.set_major_formatter(PercentFormatter(1))
            else:
                _logarithmic(panel, "y")
        return figure

    def _size(self, comparison: Comparison) -> Figure | None:
        baseline, *others = comparison.runs
        classes = {run.name: comparison.by_size(run) for run in others}
        ticks = {each.low_tokens: each for line in classes.values() for each in line}
        if not ticks:
            return None
        lows = sorted(ticks)
        figure, (gained, paid) = self._figure(comparison.runs, 2)
        gained.plot([0, len(lows) - 1], [1, 1], **self.styles[baseline.name])
        for name, line in classes.items():
            places = [lows.index(each.low_tokens) for each in line]
            shape: dict[str, Any] = self.styles[name] | {"marker": "o"}
            gained.plot(places, [each.gain or math.nan for each in line], **shape)
            paid.plot(places, [each.paid_share for each in line], clip_on=False, **shape)
        names = [
            f"{_brief(low)}–{_brief(ticks[low].high_tokens)}\n({ticks[low].requests:,})"
            for low in lows
        ]
        for panel in (gained, paid):
            panel.set_xticks(range(len(lows)), names, fontsize=8.5)
            panel.set_xlabel("prompt + output tokens (number of requests)")
        gained.set_title("Who gained: times lower mean latency")
        _logarithmic(gained, "y", lambda factor: f"{factor:g}x")
        paid.set(title="Who paid: share slower, or failed", ylim=(0, 1))
        paid.yaxis.set_major_formatter(PercentFormatter(1))
        return figure

    def _backlog(self, comparison: Comparison) -> Figure | None:
        runs = [run for run in comparison.runs if run.result.samples]
        if not runs:
            return None
        with_kv = any(each.kv_budget_tokens for run in runs for each in run.result.samples)
        figure, panels = self._figure(runs, 1 + with_kv)
        for run in runs:
            samples = run.result.samples[:: math.ceil(len(run.result.samples) / _MAX_POINTS)]
            times_s, style = [each.at_s for each in samples], self.styles[run.name]
            panels[0].plot(times_s, [each.backlog for each in samples], **style)
            if with_kv:
                used = np.array([each.kv_used_tokens for each in samples], dtype=float)
                budget = np.array([each.kv_budget_tokens for each in samples], dtype=float)
                panels[1].plot(times_s, used, linewidth=1.1, **style)
                panels[1].plot(times_s, budget, ":", linewidth=1, color=style["color"])
        titles = ("Backlog (requests waiting)", "KV use (tokens); dotted: the budget")
        for panel, title in zip(panels, titles, strict=False):
            panel.set(title=title, xlabel="time (s)")
            panel.set_ylim(bottom=0)
            panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        return figure

    def _figure(
        self, runs: Sequence[Run], panels: int, count_failures: bool = True
    ) -> tuple[Figure, list[Axes]]:
        entries = {}
        for run in runs:
            name = run.name
            if len(name) > _MAX_NAME_CHARS:
                name = f"{name[: _MAX_NAME_CHARS // 2]}…{name[1 - _MAX_NAME_CHARS // 2 :]}"
            failed = run.summary["failed"] * count_failures
            # A legend leaves out a name that starts with an underscore.
            entries[run.name] = f" {name}" + (f" ({failed:,} failed)" if failed else "")
        widths = [len(each) + _KEY_CHARS for each in entries.values()]
        columns = len(widths) if sum(widths) <= _LEGEND_CHARS else _LEGEND_CHARS // max(widths)
        height = 3.1 + 0.22 * math.ceil(len(entries) / columns)
        figure = Figure(figsize=(10, height), layout="constrained")
        handles = [Line2D([], [], **self.styles[name]) for name in entries]
        figure.legend(handles, entries.values(), loc="outside upper center", ncols=columns)
        return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def _measure(run: Run, measure: str) -> float:
    if measure == "failed":
        return float(run.summary["failed"] / max(1, run.summary["requests"]))
    seconds = run.summary["latency"][measure]
    return math.nan if seconds is None else float(max(seconds, _LEAST_S))


def _logarithmic(panel: Axes, name: str, text: Callable[[float], str] = "{:,.10g}".format) -> None:
    """With plain numbers for ticks, and enough of them on a short range."""
    axis: Axis = getattr(panel, f"{name}axis")
    panel.set(**{f"{name}scale": "log"})
    low, high = axis.get_view_interval()
    if high / low < 4:
        panel.set(**{f"{name}lim": (low / 1.5, high * 1.5)})
    steps = (1,) if high / low > 300 else (1, 2, 5) if high / low > 8 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter(FuncFormatter(lambda value, _: text(value)))
    axis.set_minor_locator(NullLocator())


def _brief(tokens: int) -> str:
    return f"{tokens >> 10}k" if tokens >= 1024 else str(tokens)
