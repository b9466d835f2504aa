"""The whole configuration."""

from typing import Annotated, Literal

from msgspec import Meta

from delagd.config.classes import RequestClass
from delagd.config.history import BaselineSettings, HistorySettings, TrendSettings
from delagd.config.schedule import ScheduleSettings
from delagd.config.section import Section
from delagd.config.source import SourceSettings
from delagd.config.spans import SpanRules
from delagd.config.web import MetricsSettings, WebSettings
from delagd.config.workers import WorkerSettings
from delagd.model.results import Method


class DetectionSettings(Section, frozen=True, kw_only=True):
    method: Method = "default"
    seed: Annotated[int, Meta(ge=0, lt=2**32)] = 0


class LoggingSettings(Section, frozen=True, kw_only=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class Settings(Section, frozen=True, kw_only=True):
    source: SourceSettings
    classes: tuple[RequestClass, ...] = ()
    """Empty only for `discover`, which helps to write them."""
    spans: SpanRules = SpanRules()
    schedule: ScheduleSettings = ScheduleSettings()
    workers: WorkerSettings = WorkerSettings()
    detection: DetectionSettings = DetectionSettings()
    trends: TrendSettings = TrendSettings()
    history: HistorySettings = HistorySettings()
    web: WebSettings = WebSettings()
    metrics: MetricsSettings = MetricsSettings()
    logging: LoggingSettings = LoggingSettings()
    baseline: BaselineSettings = BaselineSettings()

    def __post_init__(self) -> None:
        names = [request_class.name for request_class in self.classes]
        for index, request_class in enumerate(self.classes):
            if request_class.name in names[:index]:
                raise ValueError(f"classes[{index}].name {request_class.name!r} is taken by an earlier class")
