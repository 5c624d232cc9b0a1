import contextlib
import json
import math
import pickle
import struct

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from tests.transport.puppets import CODEC, Answer, Order
from torch_adadmm.transport.wire.codec import DTYPES, Codec, MalformedMessage

CPU = torch.device("cpu")
ROUTES = pytest.mark.parametrize(
    "carry",
    [lambda message: CODEC.decode(CODEC.encode(message)), lambda message: CODEC.join(*CODEC.split(message, CPU))],
    ids=["whole", "split"],
)
plain_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text('a"\\\nρ\udc80'),
    lambda inner: st.lists(inner, max_size=3).map(tuple) | st.builds(Order, value=inner),
    max_leaves=8,
)


@settings(deadline=None)
@given(plain_values)
def test_plain_values_keep_their_type_and_value(value):
    assert repr(CODEC.decode(CODEC.encode(Answer(1, value)))) == repr(Answer(1, value))


@ROUTES
def test_lists_become_tuples_and_numpy_scalars_become_numbers(carry):
    value = carry(Order(value=[math.nan, -math.inf, [np.int64(3), np.float32(0.5), np.True_]])).value
    assert repr(value) == "(nan, -inf, (3, 0.5, True))"


@ROUTES
def test_tensors_of_every_dtype_shape_and_stride_survive(carry):
    base = torch.arange(15).reshape(3, 5) % 4
    tensors = [torch.ones(3, requires_grad=True) * 2]
    for dtype in DTYPES.values():
        matrix = base.to(dtype)
        tensors += [matrix, matrix.T, matrix[:, 1], matrix[1, 2], matrix[:0], matrix[0, :0], matrix[0].expand(2, 5)]
    for sent, received in zip(tensors, carry(Order(value=tensors)).value, strict=True):
        torch.testing.assert_close(received, sent, rtol=0, atol=0)


@ROUTES
def test_a_decoded_tensor_shares_memory_with_no_other(carry):
    sent = torch.zeros(3)
    first, second = carry(Order(value=(sent, sent))).value
    first += 1
    assert not sent.any() and not second.any()


def test_a_codec_pickles():
    assert pickle.loads(pickle.dumps(CODEC)).decode(CODEC.encode(Answer(1, "x"))) == Answer(1, "x")


@pytest.mark.parametrize(
    "value", [{}, b"", torch.zeros(1, dtype=torch.float16), torch.eye(2).to_sparse(), Answer(1, 2)]
)
def test_what_cannot_travel_is_refused_by_the_sender(value):
    with pytest.raises(TypeError, match="A message"):
        Codec([Order]).encode(Order(value=value))


@pytest.mark.parametrize(
    ("tree", "payload", "complaint"),
    [
        ({"type": "Popen", "fields": []}, b"", "not a known type"),
        ({"type": "Order", "fields": [1]}, b"", "must have 2 fields"),
        ({"fields": []}, b"", "header is not valid"),
        ({"dtype": "object", "shape": [1]}, bytes(8), "no tensor has"),
        ({"dtype": "int64", "shape": [-1]}, bytes(8), "no tensor has"),
        ({"dtype": "int64", "shape": [2**40]}, bytes(8), "past the end"),
        ({"dtype": "int64", "shape": [0, 2**70]}, b"", "header is not valid"),
        ({"dtype": "bool", "shape": [8]}, b"\2" * 8, "other than 0 and 1"),
        ({"dtype": "int64", "shape": [8], "nonzeros": 2}, b"\7" + bytes(23), "3 non-zeros, but 2"),
        ({"dtype": "int64", "shape": [2**40], "nonzeros": 0}, bytes(8), "past the end"),
        ({"dtype": "int64", "shape": [8], "nonzeros": -1}, bytes(8), "no tensor has"),
        (None, bytes(8), "but 8 came"),
    ],
)
def test_a_wrong_header_is_named(tree, payload, complaint):
    header = json.dumps(tree).encode().ljust(128)
    with pytest.raises(MalformedMessage, match=complaint):
        CODEC.decode(bytearray(struct.pack("<Q", len(header)) + header + payload))


def test_every_truncation_is_refused():
    data = CODEC.encode(Order(value=(torch.ones(3), "text")))
    for size in range(len(data)):
        with pytest.raises(MalformedMessage):
            CODEC.decode(data[:size])


@settings(deadline=None)
@given(st.integers(min_value=0), st.integers(0, 255))
def test_a_damaged_byte_gives_a_message_or_the_codecs_own_error(position, byte):
    data = CODEC.encode(Order(value=(torch.ones(2, 3), Answer(1, 2.5))))
    data[position % len(data)] = byte
    with contextlib.suppress(MalformedMessage):
        assert isinstance(CODEC.decode(data), Order)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_tensors_are_decoded_on_the_cpu():
    sent = torch.randn(300, 200, device="cuda").T
    torch.testing.assert_close(CODEC.decode(CODEC.encode(Order(value=sent))).value, sent.cpu(), rtol=0, atol=0)


def test_arrays_come_back_as_arrays_and_a_sparse_one_is_checked():
    codec, dense = Codec(()), np.arange(6.0).reshape(2, 3).T
    plain, scalar, compressed = codec.decode(codec.encode((dense, np.array(2.0), csr_array(dense))))
    assert (plain == dense).all() and scalar.shape == () and (compressed.toarray() == dense).all()
    compressed.indices[0] = 7
    with pytest.raises(MalformedMessage, match="indices"):
        codec.decode(codec.encode(compressed))


@pytest.mark.parametrize("dtype", DTYPES.values(), ids=str)
def test_a_tensor_that_is_mostly_zeros_travels_without_them(dtype):
    sent = (torch.from_numpy(np.random.default_rng(0).random((101, 99))) < 0.05).to(dtype).T
    data = CODEC.encode(Order(value=(sent, sent.numpy(), torch.ones(3))))
    tensor, array, after = CODEC.decode(data).value
    assert torch.equal(tensor, sent) and (array == sent.numpy()).all() and after.sum() == 3
    assert len(data) < 0.5 * sent.nbytes


@pytest.mark.parametrize("last", [1.0, 2.0, float("nan")])
def test_a_vector_of_equal_non_zeros_travels_as_bits(last):
    vector = (torch.arange(8000) % 50 > 0).double()
    vector[-2] = last
    data = CODEC.encode(vector)
    torch.testing.assert_close(CODEC.decode(data), vector, rtol=0, atol=0, equal_nan=True)
    assert (len(data) < 1200) == (last == 1)
