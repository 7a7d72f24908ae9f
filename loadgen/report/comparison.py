"""Which runs may be compared, and how each size of request fared."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from loadgen.results import Record, Result, summarize
from loadgen.results.table import figure, printable

_MAX_SIZE_CLASSES = 7
_PAID_FACTOR = 1.05  # A smaller slowdown is noise.
# Runs on one curve may differ in these, and in no other setting.
_ALONG_A_CURVE = ("policy", "rate_per_s", "time_scale", "arrivals", "requests", "seed", "urls")

# Arrival, prompt tokens, output tokens, and a number that tells equal requests apart.
_Identity = tuple[float, int, int, int]


@dataclass(frozen=True)
class Run:
    name: str  # The label, made unique within its workload.
    result: Result
    summary: dict[str, Any]
    records: dict[_Identity, Record]


@dataclass(frozen=True)
class SizeClass:
    low_tokens: int
    high_tokens: int
    requests: int
    gain: float | None  # The baseline's mean latency over this run's.
    paid_share: float


@dataclass(frozen=True)
class Comparison:
    """Runs of one workload. The first is the baseline."""

    runs: list[Run]

    @property
    def rate_per_s(self) -> float | None:
        rate: float | None = self._fullest.summary["offered_per_s"]
        return rate

    @property
    def title(self) -> str:
        timing = f"at {figure(self.rate_per_s)} a second" if self.rate_per_s else "at once"
        trace = self._fullest.result.settings.get("trace")
        return f"{len(self._fullest.records):,} requests {timing}" + (f", {trace}" if trace else "")

    @property
    def _fullest(self) -> Run:
        return max(self.runs, key=lambda run: len(run.records))

    def by_size(self, run: Run) -> list[SizeClass]:
        """Of the requests that both were sent and the baseline completed."""
        baseline = self.runs[0].records
        bits = {identity: _size_bits(record) for identity, record in baseline.items()}
        least, most = min(bits.values(), default=0), max(bits.values(), default=0)
        width = math.ceil((most - least + 1) / _MAX_SIZE_CLASSES)
        pairs: dict[int, list[tuple[float, float | None]]] = defaultdict(list)
        for identity, record in baseline.items():
            if record.latency_s is not None and identity in run.records:
                low_bits = bits[identity] - (bits[identity] - least) % width
                pairs[low_bits].append((record.latency_s, run.records[identity].latency_s))
        return [_size_class(low, width, pairs[low]) for low in sorted(pairs)]


def compare(results: Sequence[Result]) -> list[Comparison]:
    """Group by workload, by rising rate and with bursts last."""
    comparisons: list[Comparison] = []
    unlike, setups = unlike_settings(results), defaultdict[str, list[dict[str, str]]](list)
    # Where one label stands for several engines, a baseline must be of the same engine.
    apart = {name for names in unlike.values() for name in names if name.startswith("engine")}
    for result in results:
        setup = _setup(result)
        records = _by_identity(result.records)
        for comparison in comparisons:
            first = comparison.runs[0]
            if any(setup.get(name) != _setup(first.result).get(name) for name in apart):
                continue
            if (
                records.keys() == first.records.keys()
                or (result.interrupted and records.keys() <= first.records.keys())
                or (first.result.interrupted and records.keys() >= first.records.keys())
            ):
                break
        else:
            comparisons.append(comparison := Comparison([]))
        label = printable(result.label).strip() or "unnamed"
        if result.label in unlike:
            known = setups[result.label]
            known += [setup] * (setup not in known)
            label += f" #{known.index(setup) + 1}"
        name, copies = label, 1
        while any(run.name == name for run in comparison.runs):
            copies += 1
            name = f"{label} ({copies})"
        comparison.runs.append(Run(name, result, summarize(result), records))
    return sorted(comparisons, key=lambda each: each.rate_per_s or math.inf)


def paired(results: Mapping[str, Result]) -> Comparison:
    """Of results that have the same requests in the same order, at whatever times."""
    return Comparison(
        [
            Run(name, own, summarize(own), {(0, 0, 0, at): e for at, e in enumerate(own.records)})
            for name, own in results.items()
        ]
    )


def unlike_settings(results: Sequence[Result]) -> dict[str, list[str]]:
    """For each label that stands for more than one setup, the settings that differ."""
    setups: dict[str, list[dict[str, str]]] = defaultdict(list)
    for result in results:
        setups[result.label].append(_setup(result))
    unlike = {
        label: [name for name in sorted(set().union(*own)) if len({e.get(name) for e in own}) > 1]
        for label, own in setups.items()
    }
    return {label: names for label, names in unlike.items() if names}


def plain_settings(settings: Mapping[str, Any], within: str = "") -> dict[str, str]:
    """Nested settings under dotted names, with values as a person would write them."""
    plain: dict[str, str] = {}
    for name, value in settings.items():
        if isinstance(value, dict):
            plain |= plain_settings(value, f"{within}{name}.")
        elif value is not None:
            plain[within + name] = _plain(value)
    return plain


def _plain(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_plain, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "open" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _setup(result: Result) -> dict[str, str]:
    return plain_settings({k: v for k, v in result.settings.items() if k not in _ALONG_A_CURVE})


def featured(comparisons: Sequence[Comparison]) -> Comparison:
    """The heaviest load among those with the most runs."""
    return max(reversed(comparisons), key=lambda each: len(each.runs))


def _by_identity(records: Sequence[Record]) -> dict[_Identity, Record]:
    seen: Counter[tuple[float, int, int]] = Counter()
    identified = {}
    starts_s: dict[int | None, float] = {}  # A later turn's arrival depends on the answers before.
    for record in records:
        if record.session is None or record.session not in starts_s:
            starts_s[record.session] = record.arrival_s
        shape = round(starts_s[record.session], 6), record.prompt_tokens, record.output_tokens
        seen[shape] += 1
        identified[*shape, seen[shape]] = record
    return identified


def _size_bits(record: Record) -> int:
    return max(1, record.prompt_tokens + record.output_tokens).bit_length() - 1


def _size_class(low_bits: int, width: int, pairs: list[tuple[float, float | None]]) -> SizeClass:
    before_s = sum(before for before, after in pairs if after is not None)
    after_s = sum(after for _, after in pairs if after is not None)
    paid = sum(after is None or after > before * _PAID_FACTOR for before, after in pairs)
    gain = before_s / after_s if before_s > 0 and after_s > 0 else None
    return SizeClass(1 << low_bits, 1 << (low_bits + width), len(pairs), gain, paid / len(pairs))
