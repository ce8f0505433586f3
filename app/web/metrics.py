"""`/metrics`, for Prometheus."""

from collections.abc import Iterator
from typing import get_args

from flask import Response
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ..adapters.events import TOKEN_KINDS
from ..engine.metrics import Counter, Histogram, Reading
from ..engine.records import Outcome
from .access import OPERATOR
from .call import Call
from .problems import detail
from .routing import Protocol

blueprint = Protocol("metrics", __name__, envelope=detail, access=OPERATOR)


class Series(Collector):
    def __init__(self, reading: Reading) -> None:
        self._reading = reading

    def collect(self) -> Iterator[Metric]:
        reading = self._reading
        yield self._counter("turns", "Turns that have ended", "outcome", get_args(Outcome))
        yield self._counter("tokens", "Tokens that runtimes have reported", "kind", TOKEN_KINDS)
        yield self._histogram("first_token_seconds", "From a prompt to its first text or reasoning")
        yield self._histogram("commit_seconds", "One commit of the journal")
        yield GaugeMetricFamily("turnwire_running_turns", "Turns under way", reading.running_turns)
        yield GaugeMetricFamily("turnwire_waiting_turns", "Turns yet to begin", reading.waiting_turns)
        yield GaugeMetricFamily("turnwire_paused_turns", "Turns between workers", reading.paused_turns)
        yield GaugeMetricFamily("turnwire_viewers", "Open streams", reading.viewers)
        yield GaugeMetricFamily("turnwire_workers", "Workers that take turns", reading.workers)

    def _counter(self, name: Counter, meaning: str, label: str, values: tuple[str, ...]) -> Metric:
        """Export every label value from the start, or Prometheus's `rate()` would miss its first increase."""
        family = CounterMetricFamily(f"turnwire_{name}", meaning, labels=[label])
        for value in values:
            family.add_metric([value], self._reading.total(name, value))
        return family

    def _histogram(self, name: Histogram, meaning: str) -> Metric:
        buckets, seconds = self._reading.buckets(name), self._reading.total(name, "sum")
        return HistogramMetricFamily(f"turnwire_{name}", meaning, buckets, seconds)


@blueprint.operation("GET", "/metrics", media_type="text/plain")
def metrics(call: Call) -> Response:
    """Totals for all the workers that share the database, in Prometheus's text format."""
    text = generate_latest(Series(call.engine.worker.metrics.read()))
    return Response(text, content_type="text/plain; version=0.0.4; charset=utf-8")
