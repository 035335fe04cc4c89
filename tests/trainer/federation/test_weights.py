import numpy as np
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from trainer.federation.weights import view_state

TENSORS = arrays(
    st.sampled_from(["<f2", "<f4", "<f8", "<i4", "<i8"]), array_shapes(min_dims=0, min_side=0, max_side=4)
)


@given(
    st.dictionaries(st.text("abc.é", min_size=1), TENSORS, max_size=5), st.none() | st.just({"report": "{}"})
)
def test_a_view_shows_what_safetensors_wrote(state, metadata):
    viewed = view_state(safetensors.numpy.save(state, metadata))
    assert list(viewed) == sorted(state)
    for name, tensor in state.items():
        np.testing.assert_array_equal(viewed[name], tensor, strict=True)
        assert not viewed[name].flags.writeable
