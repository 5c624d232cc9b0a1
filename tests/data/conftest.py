import pytest

from torch_adadmm.data.formats.libsvm import LibsvmParser
from torch_adadmm.data.formats.table import TableParser


@pytest.fixture
def write(tmp_path):
    def write(content, name="train.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    """Gives a small file the many block edges of a large one."""
    monkeypatch.setattr(LibsvmParser, "block_bytes", 200)
    monkeypatch.setattr(TableParser, "block_bytes", 200)
