"""What `/metrics` tells Prometheus. No label holds anything that a client chose."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector

from danser_tf.server.events import Outcome
from danser_tf.server.schemas import RunSummary

BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)  # seconds


class Metrics:
    """The metrics of one server."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "danser_requests", "Requests answered.", ["route", "status"], registry=registry
        )
        self.seconds = Histogram(
            "danser_request_seconds",
            "Time to answer.",
            ["route"],
            buckets=BUCKETS,
            registry=registry,
        )
        self.fallbacks = Counter("danser_fallbacks", "Fallback lists served.", registry=registry)
        self.events = Counter("danser_events", "Events posted.", ["outcome"], registry=registry)
        self.deletions = Counter("danser_deletions", "Users deleted.", registry=registry)
        self.reloads = Counter(
            "danser_reloads", "Newer runs tried.", ["outcome"], registry=registry
        )
        self._run = Info("danser_run", "The run that is being served.", registry=registry)
        self._loaded = Gauge(
            "danser_run_loaded_timestamp_seconds", "When it was loaded.", registry=registry
        )
        # A counter that appears only at its first event hides that event from `increase`.
        for outcome in Outcome._fields:
            self.events.labels(outcome)
        for outcome in ("loaded", "refused"):
            self.reloads.labels(outcome)

    def serving(self, run: RunSummary) -> None:
        """Note the run that has just taken over."""
        self._run.info({"id": run.id, "task": run.task})
        self._loaded.set(run.loaded_at.timestamp())
