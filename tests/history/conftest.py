from contextlib import ExitStack
from itertools import count

import pytest

from benchmarks.deployment import Traffic, deployed


@pytest.fixture
def deploy(tmp_path):
    """`deploy(*faults, minutes=1)`, with fields of `Traffic` and sections of the settings. The first is in tmp_path."""
    with ExitStack() as stack:
        places = count()

        def start(*faults, minutes=1, **keys):
            traffic = Traffic(
                faults=faults, **{key: keys.pop(key) for key in [*keys] if key in Traffic.__annotations__}
            )
            return stack.enter_context(deployed(tmp_path / str(next(places) or ""), traffic, minutes, **keys))

        yield start
