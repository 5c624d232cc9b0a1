"""Files as other programs write them, each with its right reading."""

import datetime
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.worksheet.table import Table
from sklearn.linear_model import PoissonRegressor

from tests.data.reading import load
from torch_adadmm import InputError, load_model

RNG = np.random.default_rng(0)
SALES = pd.DataFrame({"shop": RNG.choice(["007", "120", "045"], 60), "boxes": RNG.integers(1, 90, 60)})
SALES["takings"] = (3 * SALES.boxes + 40 * (SALES.shop == "120") + RNG.normal(size=60)).round(2)
SHOPS = ["boxes", "shop=007", "shop=045", "shop=120"]


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("name", ["sales.csv", "sales.parquet"])
def test_codes_with_leading_zeros_are_levels_and_serial_numbers_are_not(name, workers):
    table = SALES.copy()
    table.insert(2, "serial", [f"{number:04}" for number in range(60)])
    getattr(table, f"to_{name.partition('.')[2]}")(name, index=False)
    assert load(name, workers).schema.feature_names() == ["boxes", "serial", *SHOPS[1:]]


@pytest.mark.parametrize("kind", [int, str])
def test_a_declared_category_is_one_whatever_it_holds(kind):
    SALES.assign(shop=SALES.shop.astype(int).astype(kind).astype("category")).to_parquet("sales.parquet")
    assert load("sales.parquet", 2).schema.feature_names() == ["boxes", "shop=120", "shop=45", "shop=7"]


@pytest.mark.parametrize("path", ["parts", "parts/**/*.parquet"])
def test_a_partitioned_folder_keeps_the_columns_in_its_names(adadmm, predict, path):
    table = SALES.assign(town=np.where(SALES.boxes % 2, "St Ives/Bay", "Ely"), year=2020 + SALES.boxes % 3)
    table.to_parquet("parts", partition_cols=["shop", "town", "year"])
    Path("parts/_temporary/0").mkdir(parents=True)
    SALES.to_parquet("parts/_temporary/0/part.parquet")
    assert adadmm(f"data.path={path} problem.alpha=1e-4 output_dir=run").code == 0
    model = load_model("run")
    assert set(model.feature_names_in_) == {*SHOPS, "year", "town=Ely", "town=St Ives/Bay"}
    assert np.abs(model.predict(table) - table.takings).max() < 4
    assert len(predict("run parts").out.splitlines()) == 61


def test_partitions_of_text_are_not_read_without_their_columns():
    Path("parts/year=2020").mkdir(parents=True)
    SALES.to_csv("parts/year=2020/sales.csv", index=False)
    with pytest.raises(InputError, match="subfolders are not searched"):
        load("parts")


def test_a_folder_above_the_data_is_no_partition():
    Path("rho=2").mkdir()
    SALES.to_parquet("rho=2/sales.parquet")
    for path in ("rho=2", "rho=2/sales.parquet", "rho=2/*.parquet"):
        assert load(path).schema.feature_names() == SHOPS


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize(("name", "label"), [("t.csv", "Total"), ("t.csv.gz", ""), ("t.xlsx", "Summe")])
def test_a_last_row_of_sums_is_left_out_with_a_word(name, label, workers):
    table = SALES.assign(shop=pd.date_range("2024-01-01", periods=60).strftime("%Y-%m-%d"))
    table.loc[60] = [label, table.boxes.sum(), table.takings.sum().round(2)]
    (table.to_excel if name.endswith("xlsx") else table.to_csv)(name, index=False)
    found = load(name, workers)
    assert sorted(found.target) == sorted(SALES.takings) and "a row of totals left out" in found.schema.description


def test_a_last_row_that_is_only_large_is_kept():
    table = SALES.copy()
    table.loc[60] = ["007", table.boxes.sum() + 9, table.takings.sum() + 27]
    table.to_csv("t.csv", index=False)
    assert load("t.csv", 2).schema.rows == 61


def test_a_row_that_a_workbook_declares_as_totals_is_left_out_whatever_it_holds():
    book = openpyxl.Workbook()
    for row in [list(SALES), *SALES.to_numpy().tolist(), ["Mean", 45, 150]]:
        book.active.append(row)
    book.active.add_table(Table(displayName="Sales", ref="A1:C62", totalsRowCount=1))
    book.save("t.xlsx")
    assert sorted(load("t.xlsx", 3).target) == sorted(SALES.takings)


def test_new_rows_may_spell_a_level_otherwise_and_an_unseen_one_warns(adadmm):
    table = SALES.assign(shop=np.where(SALES.shop == "120", "High St", "Mall"))
    table.insert(0, "open", SALES.boxes > 40)
    table.assign(shop=table.shop.where(SALES.boxes % 2 == 0, table.shop.str.replace(" ", "\xa0"))).to_csv("t.csv")
    assert adadmm("data.path=t.csv problem.alpha=1e-4 output_dir=run").code == 0
    model, other = load_model("run"), table.assign(open=table.open * 1, shop=table.shop.str.replace(" ", "\xa0"))
    assert model.n_features_in_ == 5 and (model.predict(other) == model.predict(table)).all()
    with pytest.warns(UserWarning, match='60 cells hold a word that no training row has, such as "Pier"'):
        model.predict(table.assign(shop="Pier"))


@pytest.mark.parametrize("form", ["xlsx", "csv", "parquet"])
def test_a_duration_is_its_days(adadmm, form):
    lengths = [datetime.timedelta(minutes=int(minutes)) for minutes in np.linspace(-900, 9000, 30)]
    table = pd.DataFrame({"hired": lengths, "price": [120 * length.total_seconds() / 86400 for length in lengths]})
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in [list(table), *zip(lengths, table.price, strict=True)]:
            book.active.append(row)
        book.save("t.xlsx")
    else:
        getattr(table, f"to_{form}")(f"t.{form}", index=False)
    assert adadmm(f"preset=auto data.path=t.{form} problem.alpha=1e-9 output_dir=run").code == 0
    assert load_model("run").coef_ == pytest.approx([120], rel=1e-4)
    assert load_model("run").predict(table) == pytest.approx(table.price, abs=0.1)


@pytest.mark.parametrize("alpha", ["1e-8", "cv"])
def test_rows_without_exposure_and_without_events_or_weight_say_nothing(adadmm, alpha):
    x, years = RNG.normal(size=200), np.append(np.zeros(9), RNG.uniform(1, 4, 191))
    table = pd.DataFrame({"x": x, "years": years, "w": 1.0, "claims": RNG.poisson(years * np.exp(0.6 * x))})
    table.drop(columns="w").to_csv("plain.csv", index=False)
    table.loc[0, ["w", "claims"]] = 0, 3
    table.to_csv("weighted.csv", index=False)
    peer = PoissonRegressor(alpha=0, tol=1e-10).fit(x[9:, None], table.claims[9:] / years[9:], years[9:])
    keys = f"problem=poisson data.exposure=years problem.alpha={alpha} admm.tol=1e-9 output_dir=run overwrite=true"
    for data in ("data.path=plain.csv", "data.path=weighted.csv data.weight=w"):
        assert adadmm(f"{keys} {data}").code == 0
        assert load_model("run").coef_ == pytest.approx(peer.coef_, abs=0.05 if alpha == "cv" else 1e-4)
    assert "weighted.csv, line 2" in adadmm(f"{keys} data.path=weighted.csv data.drop=[w]").err


def test_the_limit_on_width_counts_the_classes(monkeypatch):
    monkeypatch.setattr("torch_adadmm.data.inference.schema.most_coefficients", lambda: 10**8)
    Path("wide").write_text("".join(f"{row % 300} {row + 1}:1 1999999:1\n" for row in range(3000)))
    with pytest.raises(InputError, match="1,999,999 features and 300 classes"):
        load("wide", classify=True)


@pytest.mark.parametrize("text", ["1,3 1:0.5 4:2\n2 2:1\n0,1,2 3:1\n 1:1\n", "2 9 4\n1,3 1:0.5 4:2\n0,2 2:1 3:1\n"])
def test_a_libsvm_file_with_several_labels_is_named_as_one(text):
    Path("rows").write_text(text)
    with pytest.raises(InputError, match="LIBSVM format with several labels"):
        load("rows", classify=True)


def test_row_pointers_beyond_int32_are_refused():
    parts = {"data": np.empty(0), "indices": np.empty(0, np.int64), "indptr": np.array([0, 2**32 + 5, 0])}
    np.savez("rows.npz", format="csr", shape=[2, 3], y=[1.0, 2.0], **parts)
    with pytest.raises(InputError, match="damaged"):
        load("rows.npz")


def test_a_refusal_after_loading_is_not_in_the_way_of_the_corrected_run(adadmm):
    assert adadmm("data.path=line.csv problem.penalty_factors=[1,2,3] output_dir=run").code == 2
    assert adadmm("data.path=line.csv problem.penalty_factors=[1] output_dir=run").code == 0
    assert json.loads(Path("run/result.json").read_text())["status"] == "converged"
