"""What holds across workers: who gets which rows, and what they all agree on."""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.data.reading import load


def test_all_take_the_width_of_a_column_that_only_the_last_row_uses(write):
    loaded = load(write("1 1:1\n2 1:2\n3 1:3\n4 9:4\n"), workers=4)
    assert [shard.features.shape for shard in loaded.shards] == [(1, 9)] * 4


@pytest.mark.parametrize(
    ("labels", "classes", "indices"),
    [
        (["10", "50", "20"], (10, 20, 50), [0, 2, 1]),
        (["10", "+9", "09"], (9, 10), [1, 0, 0]),
        (["-0", "+1", "00"], (0, 1), [0, 1, 0]),
        (["pos", "neg", "pos"], ("neg", "pos"), [1, 0, 1]),
    ],
)
def test_workers_that_each_see_one_label_agree_on_the_classes(write, labels, classes, indices):
    loaded = load(write("".join(f"1,{label}\n" for label in labels)), workers=3, classify=True)
    assert loaded.schema.classes == classes
    assert [shard.target.tolist() for shard in loaded.shards] == [[index] for index in indices]


@pytest.mark.parametrize("content", ["1,0\n2,1\n", "0 1:1\n1 1:2\n", "0 1:1\n1 9:2\n"])
@pytest.mark.parametrize("classify", [False, True])
def test_workers_without_rows_get_empty_shards_of_the_same_kind(write, content, classify):
    loaded = load(write(content), workers=20, classify=classify)
    assert loaded.target.tolist() == [0, 1]
    assert len({type(shard.features) for shard in loaded.shards}) == 1
    assert all(shard.features.shape == (len(shard.target), loaded.schema.width) for shard in loaded.shards)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
def test_the_shares_are_even(write, pack):
    loaded = load(write(pack(b"1 1:0.5 7:0.25\n" * 200)), workers=4)
    assert [len(shard.target) for shard in loaded.shards] == pytest.approx([50] * 4, abs=4)


@pytest.mark.usefixtures("small_blocks")
def test_shards_come_in_the_form_that_the_kernels_need(write):
    for shard in load(write("1 30:1 2:5\n" * 50), workers=2).shards:
        assert shard.features.has_canonical_format
        assert (shard.features.dtype, shard.features.indices.dtype) == (np.float64, np.int32)
    for shard in load(write("1 1:1 2:5\n" * 50), workers=2).shards:
        assert shard.features.flags.c_contiguous and shard.features.flags.writeable
        assert shard.features.dtype == shard.target.dtype == np.float64


def test_each_worker_may_have_a_file_of_its_own(write, tmp_path):
    for worker, content in enumerate(["x,y\n1,2\n2,4\n3,6\n", "", "x,y\n4,8\n"]):
        write(content, f"part{worker}.csv")
    loaded = load(tmp_path / "part%d.csv", workers=3)
    assert [shard.target.tolist() for shard in loaded.shards] == [[2, 4, 6], [], [8]]


@pytest.mark.parametrize("rows", [["1 1:2", "3 2:4", "5"], ["1,2,3", "4,5,6", "7,8,9"]])
def test_the_fingerprint_follows_the_content_alone(write, rows):
    def fingerprint(lines, workers=1, ending="\n", name="a"):
        return load(write(ending.join(lines), name), workers).schema.fingerprint

    assert fingerprint(rows) == fingerprint(rows[::-1], workers=3, ending="\r\n", name="b")
    assert fingerprint(rows) != fingerprint([rows[0] + "1", *rows[1:]])


def test_the_fingerprint_follows_the_choice_of_target(write):
    path = write("1,2,3\n4,5,6\n")
    assert load(path).schema.fingerprint != load(path, target=0).schema.fingerprint


def test_reading_a_file_imports_nothing_heavy_that_it_does_not_use(write):
    script = """
import sys
from torch_adadmm.data import Source, read_part

def report():
    print([name for name in ("pandas", "pyarrow", "scipy", "sklearn", "torch") if name in sys.modules])

report()
for path in sys.argv[1:]:
    read_part(Source(path, classify=True), 0, 1)
    report()
"""
    command = [sys.executable, "-c", script, write("1,yes\n2,no\n", "table"), write("1 1:1\n", "libsvm")]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True)
    assert result.stdout.splitlines() == ["[]", "['pyarrow']", "['pyarrow', 'scipy']"]
