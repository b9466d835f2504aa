"""The geometry of the charts. Positions are percentages of the plot, so that the browser can give it any size."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from delagd.model.results import Histogram

_MOST_STEPS = 6
_TICK_GAP = 14
_LAST_TICK_GAP = 22
"""The last label is the widest, as it has the unit."""
_LEAST_HEIGHT = 2
_LEAST_WIDTH = 0.2
_FEWEST_WINDOWS = 12
_TOPS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
"""Ends of an axis of shares. None is tiny, or noise would look like a slowdown."""


class Bar(NamedTuple):
    left: float
    width: float
    height: float
    highlighted_height: float
    low: float
    high: float
    requests: int
    highlighted: int


class HistogramChart:
    """Bins are drawn equally wide, whatever their edges; heights are square roots, so that a rare cause shows."""

    def __init__(self, histogram: Histogram) -> None:
        self._histogram = histogram
        self._positions = np.linspace(0, 100, len(histogram.edges))

    def x(self, value: float) -> float:
        """A value beyond the outer edges is drawn on them."""
        return round(float(np.interp(value, self._histogram.edges, self._positions)), 2)

    def bars(self) -> Iterator[Bar]:
        histogram = self._histogram
        tallest = max(histogram.requests, default=0)

        def height(requests: int) -> float:
            return round(max(100 * math.sqrt(requests / tallest), _LEAST_HEIGHT), 1) if requests else 0

        bins = zip(pairwise(histogram.edges), histogram.requests, histogram.highlighted, strict=True)
        for index, ((low, high), requests, highlighted) in enumerate(bins):
            if requests:
                step = 100 / len(histogram.requests)
                left, width = round((index + 0.05) * step, 2), round(0.9 * step, 2)
                yield Bar(left, width, height(requests), height(highlighted), low, high, requests, highlighted)

    def ticks(self, *, whole: bool = False) -> list[tuple[float, float]]:
        """Positions and values: the multiples of a round step, far enough apart for their labels."""
        low, high = self._histogram.edges[0], self._histogram.edges[-1]
        least = max((high - low) / _MOST_STEPS, 1 if whole else 0.001)
        magnitude = 10.0 ** math.floor(math.log10(least))
        step = next(each * magnitude for each in (1, 2, 5, 10) if each * magnitude >= least)
        values = [round(place * step, 3) for place in range(math.ceil(low / step), math.floor(high / step) + 1)]
        ticks: list[tuple[float, float]] = []
        for value in values or [low]:
            if not ticks or self.x(value) - ticks[-1][0] >= _TICK_GAP:
                ticks.append((self.x(value), value))
        if len(ticks) > 2 and ticks[-1][0] > 100 - _TICK_GAP and ticks[-1][0] - ticks[-2][0] < _LAST_TICK_GAP:
            ticks.pop()
        return ticks


class Point(NamedTuple):
    """A share in one window."""

    window_end: datetime
    value: float
    style: str


def axis_top(shares: Iterable[float]) -> float:
    highest = max(shares, default=0)
    return next((each for each in _TOPS if each >= highest), 1)


class TrendChart:
    """A bar a window, on a time axis that holds at least `axis`. A missing window leaves a gap."""

    def __init__(self, points: Sequence[Point], axis: Sequence[datetime], top: float | None = None) -> None:
        self.points = points
        times = sorted({*axis, *(point.window_end for point in points)})
        self.last = times[-1]
        self._step = min((later - earlier for earlier, later in pairwise(times)), default=timedelta(hours=1))
        self._length = max(self.last - times[0] + self._step, _FEWEST_WINDOWS * self._step)
        self.start = self.last - self._length
        self.width = round(max(85 * self._step / self._length, _LEAST_WIDTH), 2)
        self.top = top or axis_top(point.value for point in points)

    def left(self, window_end: datetime) -> float:
        return round(max(100 - self.width - 100 * (self.last - window_end) / self._length, 0), 2)

    def height(self, point: Point) -> float:
        """A window in which nothing happened still shows that it was run."""
        return round(max(100 * point.value / self.top, _LEAST_HEIGHT), 1)

    def paths(self) -> dict[str, str]:
        """All bars of each style as one SVG path, which is a fraction of the markup."""
        paths: defaultdict[str, str] = defaultdict(str)
        for point in self.points:
            paths[point.style] += f"M{self.left(point.window_end)},100v-{self.height(point)}h{self.width}V100z"
        return paths
