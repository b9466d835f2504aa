"""Chooses the source that the settings ask for."""

from delagd.config.source import FilesSettings, SourceSettings
from delagd.config.spans import SpanRules
from delagd.sources.base import Source
from delagd.sources.cluster.source import ClusterSource
from delagd.sources.files import FilesSource


def open_source(settings: SourceSettings, rules: SpanRules) -> Source:
    """Touches neither network nor disk."""
    return FilesSource(settings, rules) if isinstance(settings, FilesSettings) else ClusterSource(settings, rules)
