import numpy as np
import pytest

from torch_adadmm.data import Source, agree, read_part
from torch_adadmm.data.formats.libsvm import LibsvmParser
from torch_adadmm.errors import InputError


def test_several_threads_read_what_one_does_and_name_the_first_fault(tmp_path, monkeypatch):
    monkeypatch.setattr(LibsvmParser, "block_bytes", 100)
    lines, source = [f"{row} {1 + row % 7}:{row}" for row in range(500)], Source(str(tmp_path / "rows"), False)
    (tmp_path / "rows").write_text("\n".join(lines))
    part = read_part(source, 0, 1, threads=3)
    rows = part.encode(agree([part.summary], source))
    np.testing.assert_array_equal([rows.target, rows.features.sum(1)], [np.arange(500)] * 2)
    lines[300] = lines[320] = "1 2:x"
    (tmp_path / "rows").write_text("\n".join(lines))
    with pytest.raises(InputError, match="line 301"):
        read_part(source, 0, 1, threads=3)
