import io

import numpy as np
import pandas as pd
import pytest

from tests.data.reading import load
from torch_adadmm import InputError, load_model
from torch_adadmm.data import WIRE_TYPES
from torch_adadmm.data.reading.new_rows import NewRows
from torch_adadmm.outputs.model import read_saved, write_model
from torch_adadmm.run.result import Model
from torch_adadmm.transport.wire.codec import Codec

NEW = "Zip,KIND,a\n2,v,1.5\n1,strange,\n"
FEATURES = [[1.5, 0, 1, 0, 1], [3, 0, 0, 1, 0]]
COEF = 10.0 ** np.arange(5)


def trained(folder, missing="mean"):
    (folder / "train").write_text("kind,a,zip,y\nu,2,01,1\nv,4,02,2\n")
    schema = load(folder / "train", categorical=("zip",), missing=missing).schema
    codec = Codec(WIRE_TYPES)
    assert codec.decode(codec.encode(schema)) == schema
    model = Model(COEF, np.array(0.0), None, schema.feature_names(), "squared", "identity")
    write_model(folder / "model.npz", model, schema.layout)
    return read_saved(folder / "model.npz")[1], model.feature_names, None


def features(rows):
    return [row for block in rows for row in block.features.toarray().tolist()]


@pytest.mark.parametrize(
    "content", [NEW, "Title\n;zip;a;kind\n0;2;1,5;v\n1;1;NA;strange\n", "v,1.5,2\nstrange,,1\n", None]
)
def test_new_rows_get_the_levels_and_the_means_of_training(tmp_path, content):
    path = tmp_path / "new"
    path.write_bytes(content.encode() if content else pd.read_csv(io.StringIO(NEW)).to_parquet())
    rows = NewRows(path, *trained(tmp_path))
    assert features(rows) == FEATURES
    assert '"strange" in column "kind"' in rows.unseen


def test_a_data_frame_gets_them_too(tmp_path):
    trained(tmp_path)
    model, expected = load_model(tmp_path), (FEATURES @ COEF).tolist()
    with pytest.warns(UserWarning, match="strange"):
        assert model.predict(pd.read_csv(io.StringIO(NEW))).tolist() == expected
    assert model.predict([FEATURES[0], [np.nan, 0, 0, 1, 0]]).tolist() == expected


def test_only_held_out_rows_may_be_dropped(tmp_path):
    (path := tmp_path / "new").write_text(NEW)
    assert features(NewRows(path, *trained(tmp_path, "drop"), may_drop=True)) == FEATURES[:1]
    with pytest.raises(InputError, match='line 3: column "a" is empty'):
        list(NewRows(path, *trained(tmp_path, "drop")))
