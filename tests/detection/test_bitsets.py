import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from delagd.detection.bitsets import pack, unpack


@given(arrays(bool, st.integers(0, 200)))
def test_bit_i_is_row_i(rows):
    assert pack(rows) == sum(1 << int(row) for row in np.flatnonzero(rows))
    assert unpack(pack(rows), len(rows)).tolist() == rows.tolist()
