from collections import Counter

import pyarrow as pa
import pytest

from tests.data.reading import load
from torch_adadmm.data import Spot
from torch_adadmm.data.inference.cell_counts import count_cells
from torch_adadmm.data.inference.column_kind import Evidence
from torch_adadmm.errors import ColumnFaults


@pytest.mark.parametrize(
    ("cells", "kind", "reading"),
    [
        (["", "NA"], "empty", None),
        (["1", "2.5", ""], "number", None),
        (["1", "2", "u"], "number", None),
        (["1", "2", "u", "u", "u"], "number", None),
        (["1", "u"], "number", None),
        (["1", "u", "u", "NA"], "text", None),
        (["2 Jan 2024", "3 Jan 2024", ""], "date", "any"),
        (["01/02/2024", "13/02/2024"], "date", "dmy"),
        (["01/02/2024"], "date", None),
        (["2024-01-02", "2024-01-03", "soon"], "number", None),
        (["₹5", "₹7", "3"], "amount", "₹."),
        (["3,5 €", "4 €"], "amount", "€,"),
        (["5%", "0"], "amount", "%."),
        (["5%", "15"], "number", None),
    ],
)
def test_cells_and_their_counts_give_the_same_kind(cells, kind, reading):
    counts = count_cells(pa.array(cells), ".", False, lambda row, cell: Spot(0, row, "", cell))
    for evidence in Evidence.of_cells(Counter(cells)), Evidence.of_counts(counts, "."):
        assert (evidence.kind, evidence.reading(None, ".")) == (kind, reading)


@pytest.mark.parametrize(("one", "other"), [("₹5", "₩5"), ("2 Jan 2024", "5 pm")])
def test_words_that_share_no_reading_are_text_unless_the_first_rows_had_one(write, monkeypatch, one, other):
    monkeypatch.setattr("torch_adadmm.data.formats.grid.SAMPLE_ROWS", 8)
    rows = [f"0,{one},1\n"] * 20 + [f"1,{other},2\n"]
    assert load(write("a,c,y\n" + "".join(reversed(rows)), "early")).schema.layout.text == (1,)
    with pytest.raises(ColumnFaults, match="but not all in one"):
        load(write("a,c,y\n" + "".join(rows), "late"))
