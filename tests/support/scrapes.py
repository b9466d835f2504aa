"""Reads delagd's metrics page."""

from urllib.request import urlopen

from prometheus_client.parser import text_string_to_metric_families


class Scrape:
    """Names are given without their prefix, `delagd_`."""

    def __init__(self, text):
        self.text = text
        self._samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    @classmethod
    def of(cls, url):
        with urlopen(f"{url}/metrics", timeout=60) as reply:
            return cls(reply.read().decode())

    def labels(self, name, **labels):
        return [sample.labels for sample in self._matching(name, labels)]

    def value(self, name, **labels):
        """Of the one series that matches; None if there is none."""
        values = [sample.value for sample in self._matching(name, labels)]
        assert len(values) <= 1, f"{name} has several series with {labels}"
        return values[0] if values else None

    def _matching(self, name, labels):
        return [
            each for each in self._samples if each.name == f"delagd_{name}" and labels.items() <= each.labels.items()
        ]
