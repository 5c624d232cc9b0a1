import socket

import numpy as np
import pytest

from torch_adadmm.transport.children.handover import Pickled

MATRIX = np.arange(24.0).reshape(6, 4)


@pytest.mark.parametrize("array", [MATRIX, MATRIX.T, MATRIX[::2], MATRIX[:0]], ids=["C", "F", "strided", "empty"])
def test_an_array_travels_beside_the_pickle_and_is_not_copied_on_arrival(array):
    ours, theirs = socket.socketpair()
    with ours, theirs, theirs.makefile("rb") as stream:
        Pickled.of({"rows": array}).send(ours)
        Pickled.of("next").send(ours)
        arrived = Pickled.read(stream)
        assert Pickled.read(stream).value() == "next"
    rows = arrived.value()["rows"]
    np.testing.assert_array_equal(rows, array)
    assert rows.flags.writeable
    (buffer,) = arrived.buffers
    assert (len(buffer), np.asarray(buffer).ctypes.data) == (array.nbytes, rows.ctypes.data)


def test_a_handover_that_breaks_off_is_refused():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        Pickled.of(MATRIX).send(ours)
        theirs.sendall(theirs.recv(1 << 16)[:-1])
        theirs.shutdown(socket.SHUT_WR)
        with ours.makefile("rb") as stream, pytest.raises(EOFError):
            Pickled.read(stream)
