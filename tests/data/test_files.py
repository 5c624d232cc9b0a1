"""The same rows, however the file was saved; and a message, however it was damaged."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from tests.data.reading import load, sorted_rows
from torch_adadmm.data import Source
from torch_adadmm.data.formats import lines, progress, textfile
from torch_adadmm.data.formats.textfile import TextFile
from torch_adadmm.data.limits import FREE_WIDTH
from torch_adadmm.data.reading.new_rows import NewRows
from torch_adadmm.data.reading.read import check_width
from torch_adadmm.errors import InputError

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 4)).round(3) * (RNG.random((40, 4)) < 0.7) + 0.0
Y = RNG.choice([-1.0, 1.0], 40)
TABLE = np.column_stack([X, Y])
CSV = "größe,b,c,d,y\n" + "".join(",".join(map(str, row)) + "\n" for row in TABLE.tolist())


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def libsvm(**options):
    return saved(lambda file: dump_svmlight_file(X, Y, file, **options))


def zipped(data, names=("rows", "__MACOSX/._rows")):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), data)
    return file.getvalue()


PACKERS = {
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": zipped,
}
WAYS = {
    **{name: CSV.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{name: pack(CSV.encode()) for name, pack in PACKERS.items()},
    **{f"ending {ending!r}": CSV.replace("\n", ending).encode() for ending in ("\r", "\r\n", "\r\r\n")},
    "utf-16 in gzip": PACKERS["gzip"](CSV.replace("\n", "\r\n").encode("utf-16")),
    "libsvm": libsvm(zero_based=False),
    "libsvm from 0": libsvm(zero_based=True),
    "libsvm with a preamble and qid": libsvm(zero_based=False, comment='a "note', query_id=np.arange(40)),
    "libsvm with comments": libsvm(zero_based=False).replace(b"\n", b" # 0:1 is no pair\r\n"),
    "npy": saved(np.save, TABLE),
    "npy by columns": saved(np.save, np.asfortranarray(TABLE)),
    "npy in gzip": PACKERS["gzip"](saved(np.save, TABLE)),
    "npz": saved(np.savez_compressed, X=X, y=Y),
    "sparse npz": saved(sparse.save_npz, sparse.csc_array(TABLE)),
}


def refusal(path, **settings):
    with pytest.raises(InputError) as caught:
        load(path, **settings)
    return str(caught.value)


def predicted_rows(path, schema):
    blocks = [rows.features for rows in NewRows(path, schema.layout, schema.feature_names(), schema.classes)]
    return np.vstack([block.toarray() if sparse.issparse(block) else block for block in blocks])


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_same_rows(write, way):
    path = write(WAYS[way])
    loaded = load(path, workers=3, classify=True)
    assert sorted_rows(loaded.features, loaded.target) == sorted_rows(X, Y)
    assert loaded.schema.feature_names()[0] in ("größe", "x0", "x1")
    assert predicted_rows(path, loaded.schema).tolist() == X.tolist()


@pytest.mark.parametrize("way", WAYS)
def test_a_damaged_file_gives_rows_or_a_message(write, way):
    rng = np.random.default_rng(1)
    for _ in range(12):
        damaged = bytearray(WAYS[way])
        at = rng.integers(rng.choice([40, len(damaged)]))
        damaged[at : at + rng.choice([0, 1, 1, 1, 10**6])] = rng.bytes(1)
        path = write(damaged)
        try:
            assert np.isfinite(load(path, workers=2).features).all()
        except InputError as error:
            assert str(path) in str(error)


def test_the_log_names_the_encoding_and_the_compression(write):
    assert "UTF-16, gzip" in load(write(WAYS["utf-16 in gzip"])).schema.description


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_letter_outside_ascii_may_come_late(write, monkeypatch, encoding):
    monkeypatch.setattr(textfile, "SAMPLE_BYTES", 50)
    path = write(("x,y\n" + "1,tea\n" * 50 + "2,café\n").encode(encoding))
    assert load(path, workers=2, classify=True).schema.classes == ("café", "tea")


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis"])
def test_another_encoding_can_be_named(write, encoding):
    assert load(write("вес,y\n1,2\n".encode(encoding)), encoding=encoding).schema.feature_names() == ["вес"]


def test_a_stray_byte_in_utf8_is_refused_with_its_line(write):
    path = write("größe,y\r1,é\r".encode() + b"2,\xe9\r")
    assert refusal(path, classify=True).startswith(f"{path}, line 3: this is not UTF-8 text. Set data.encoding")


@pytest.mark.parametrize("seed", range(30))
def test_no_block_ends_inside_quotes(write, seed):
    rng = np.random.default_rng(seed)
    rows = [["".join(rng.choice(list('ab1,"\n '), rng.integers(6))) for _ in range(3)] for _ in range(25)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n" if seed % 3 else "\n").writerows(rows)
    file = TextFile(write(text.getvalue().encode("utf-8" if seed % 2 else "utf-16")))
    blocks = [block for worker in range(5) for block in file.blocks(0, worker, 5, 20)]
    blocks.sort(key=lambda block: block.offset)
    assert [row for block in blocks for row in csv.reader(io.StringIO(block.data.decode()))] == rows


def test_stray_quotes_neither_lose_nor_repeat_a_line(write, monkeypatch):
    monkeypatch.setattr(lines, "MAX_QUOTED_BYTES", 30)
    monkeypatch.setattr(textfile, "MAX_QUOTED_BYTES", 30)
    text = "".join(np.random.default_rng(0).choice(['5" nail,1\n', 'say "hi,2\n', *["plain,3\n"] * 5], 200))
    file = TextFile(write(text))
    assert b"".join(block.data for worker in range(90) for block in file.blocks(0, worker, 90, 9)).decode() == text


def test_a_late_index_0_is_found(write, monkeypatch):
    monkeypatch.setattr(textfile, "SAMPLE_BYTES", 50)
    path = write("1 1:2\n" * 50 + "2 0:3\n")
    assert "line 51" in refusal(path, workers=2, zero_based=False)
    found = load(path, workers=2)
    assert found.features[[0, -1]].tolist() == [[0, 2], [3, 0]]
    assert found.schema.fingerprint == load(path, zero_based=True).schema.fingerprint


def test_new_rows_count_their_columns_as_the_training_file_did(write):
    from_0, from_1 = write("1 0:5 1:6\n", "from_0"), write("1 1:7\n", "from_1")
    assert predicted_rows(from_1, load(from_0).schema).tolist() == [[0, 7]]
    with pytest.raises(InputError, match=r"data\.zero_based=true"):
        predicted_rows(from_0, load(from_1).schema)


def test_files_of_different_workers_are_not_counted_differently(write, tmp_path):
    write("1 0:5\n", "part0")
    write("1 1:5\n", "part1")
    assert load(tmp_path / "part%d", workers=2).features.tolist() == [[5, 0], [0, 5]]


@pytest.mark.parametrize("index", [FREE_WIDTH + 1, 2 * 10**9, 10**12])
def test_a_tiny_file_cannot_ask_for_a_huge_width(write, index):
    path = write(f"1 1:1\n-1 {index}:1\n")
    assert refusal(path).startswith(f'{path}, line 2: "{index}:1" has an index above {FREE_WIDTH:,}')
    with pytest.raises(InputError, match="has an index above"):
        check_width(Source(str(path), classify=False))


@pytest.mark.parametrize("pack", [bytes, PACKERS["gzip"]], ids=["plain", "gzip"])
@pytest.mark.usefixtures("small_blocks")
def test_an_endless_line_is_refused(write, monkeypatch, pack):
    monkeypatch.setattr(textfile, "SAMPLE_BYTES", 50)
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 1000)
    path = write(pack(b"1 1:1\n" * 30 + b"1" + b" 1:1" * 1000))
    assert refusal(path).startswith(f"{path}, line 31: the line is longer than")


@pytest.mark.parametrize("pattern", ["", "part*", "../**/*.csv"])
@pytest.mark.parametrize("workers", [1, 2, 7])
def test_parts_are_read_in_their_natural_order(tmp_path, pattern, workers):
    (folder := tmp_path / "parts").mkdir()
    header, *rows = CSV.splitlines(keepends=True)
    for number in range(12):
        (folder / f"part{number}.csv").write_bytes("".join([header, *rows[4 * number : 4 * number + 4]]).encode())
    for name in ("_SUCCESS", ".part0.csv.crc", "README.md"):
        (folder / name).write_text("no data")
    loaded = load(folder / pattern, workers)
    assert sorted_rows(loaded.features, loaded.target) == sorted_rows(X, Y)
    assert predicted_rows(folder / pattern, loaded.schema).tolist() == X.tolist()


def test_a_name_that_exists_is_no_glob(write):
    write("1,2\n", "a1.csv")
    assert load(write("3,4\n", "a[1].csv")).target.tolist() == [4]


@pytest.mark.parametrize("other", [b"b,a,y\n1,2,3\n", b"1,2,3\n", WAYS["npy"]], ids=["order", "headerless", "npy"])
def test_parts_that_differ_are_refused(write, tmp_path, other):
    write("a,b,y\n1,2,3\n", "part0")
    assert refusal(write(other, "part1").parent).startswith(f"{tmp_path / 'part1'} does not have the")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (saved(np.save, np.array([[{}, 1]])), "Python objects"),
        (saved(np.savez, X=np.array([[{}, 1]]), y=Y), "Python objects"),
        (saved(np.save, Y), "shape (40,)"),
        (saved(np.save, np.array([[1, 2], [np.nan, 3]])), "row 1 (from 0): column 0"),
        (saved(np.savez, a=X, b=Y), "X=X, y=y"),
        (saved(np.savez, X=X, y=Y[1:]), "a target of shape (39,)"),
        (saved(sparse.save_npz, sparse.csr_array((2, 2 * 10**9))), "the limit"),
        (zipped(b"1,2\n", ["a", "b"]), "zip archive of 2 files"),
        (zipped(b"", ["[Content_Types].xml"]), "Save the sheet as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_binary_file_is_explained(write, content, expected):
    assert expected in refusal(write(content))


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_gets_the_bar(write, monkeypatch, capsys, terminal):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    load(write(CSV), workers=2)
    assert ("reads train.txt" in capsys.readouterr().err) == terminal
