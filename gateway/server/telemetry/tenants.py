"""What each tenant has used, under a bounded set of names."""

from collections.abc import Collection
from dataclasses import dataclass

from gateway.server.outcomes import OVERLOAD, Outcome
from gateway.server.telemetry.record import RequestRecord

_MAX_UNLISTED = 100
_NO_TENANT = "(none)"
_OTHER_TENANTS = "(other)"


@dataclass(slots=True)
class Usage:
    completed: int = 0
    refused: int = 0  # For lack of room or time.
    over_quota: int = 0
    prompt_tokens: int = 0
    output_tokens: int = 0
    queue_s: float = 0.0
    engine_s: float = 0.0


class TenantUsage:
    def __init__(self) -> None:
        self.by_label = {_NO_TENANT: Usage()}
        self._unlisted = 0

    def add_listed(self, names: Collection[str]) -> None:
        """The tenants that the operator named always have a label of their own."""
        for name in names:
            self.by_label.setdefault(name, Usage())

    def label(self, tenant: str | None) -> str:
        if (label := tenant or _NO_TENANT) not in self.by_label:
            self._unlisted += 1
            label = label if self._unlisted <= _MAX_UNLISTED else _OTHER_TENANTS
            self.by_label.setdefault(label, Usage())
        return label

    def record(self, record: RequestRecord) -> None:
        usage = self.by_label[self.label(record.tenant)]
        usage.refused += record.outcome in OVERLOAD
        usage.over_quota += record.over_quota
        usage.queue_s += record.queue_s or 0.0
        if record.sent_s is not None:
            usage.engine_s += record.latency_s - record.sent_s
        if record.outcome is Outcome.COMPLETED:
            usage.completed += 1
            usage.prompt_tokens += record.prompt_tokens or 0
            usage.output_tokens += record.output_tokens or 0
