"""Data that is read in batches, kept on disk, or shared between subjects."""

import numpy as np
import pandas as pd
import pytest
from helpers import sample

import fmvi
from fmvi.data.data import altered


def in_batches(data, size):
    return fmvi.Stream(lambda: (data[start : start + size] for start in range(0, len(data), size)), len(data))


def assert_same_fit(ours, theirs, sds=1e-3):
    assert ours.converged
    pd.testing.assert_index_equal(ours.summary().index, theirs.summary().index)
    assert (ours.summary() - theirs.summary()).abs().div(theirs.summary()["sd"], axis=0).max().max() < sds


def as_table(data):
    curve = {f"x_{t}": column for t, column in enumerate(data.curves["x"].values.T)}
    return pd.DataFrame({"y": data.y, **data.scalars, **dict(reversed(curve.items()))})


def test_a_stream_with_every_part_fits_and_predicts_as_its_data_does(tmp_path):
    rng, (data, classes) = np.random.default_rng(0), sample(400, "zimp")
    data.curves["x"].values[::7, 3:9] = data.scalars["age"][390] = np.nan
    labels = np.where(np.arange(400) > 380, classes, -1)
    data = altered(data, weights=rng.integers(3, size=400), exposure=rng.uniform(0.9, 1.1, 400), labels=labels)
    model, stream = fmvi.Mixture("zimp", regress=["age"], terms={"x": fmvi.Surface(4, 4)}), in_batches(data, 37)
    fit = model.fit(stream, cache_dir=tmp_path, validation=stream)
    assert_same_fit(fit, model.fit(data), 0.02)
    assert not list(tmp_path.iterdir())
    for method in (fit.predict_proba, fit.responsibilities, fit.log_likelihood, fit.probability_interval):
        np.testing.assert_allclose(method(stream), method(data))


@pytest.mark.parametrize("key", ["y", "site", "age"])
def test_a_sorted_stream_trains_as_well_as_a_shuffled_one(key, monkeypatch):
    monkeypatch.setattr("fmvi.trainers.batches.SINGLE_ROWS_UP_TO", 0)
    data, model = sample(40_000, gap=2.5)[0], fmvi.Mixture(terms={"x": fmvi.Linear(5)})
    stream = in_batches(data[np.argsort(np.asarray((data.scalars | {"y": data.y})[key]))], 3000)
    optimum = model.fit(data)
    assert_same_fit(model.fit(stream), optimum, 0.3)
    with pytest.warns(fmvi.FitWarning, match="not converged"):
        assert optimum.elbo - model.fit(stream, max_epochs=1).elbo < 0.001 * len(data)


def test_a_category_that_comes_once_in_the_last_batch_is_a_column():
    data = sample(40_000)[0]
    site = np.append(np.asarray(data.scalars["site"])[:-1], "rare")
    stream = fmvi.Stream([fmvi.Data(data.y[s], {"site": site[s]}) for s in np.split(np.arange(40_000), 8)], 40_000)
    assert "site=rare[1]" in fmvi.Mixture().fit(stream).summary().index


@pytest.mark.parametrize("as_lists", [False, True])
def test_parquet_files_fit_as_their_table_does(tmp_path, as_lists):
    data = sample(300, t=np.arange(30.0) / 29)[0]
    table = as_table(data).assign(series=list(data.curves["x"].values))
    table[:100].to_parquet(tmp_path / "a.parquet", row_group_size=33)
    table[100:].to_parquet(tmp_path / "b.parquet")
    stream = fmvi.Stream.from_parquet(tmp_path, "y", ["age", "site"], {"x": "series" if as_lists else "x_*"})
    assert_same_fit(fmvi.Mixture().fit(stream), fmvi.Mixture().fit(data))


def test_a_memory_mapped_array_is_not_copied(tmp_path, data, fit):
    np.save(tmp_path / "x.npy", data.curves["x"].values)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    curves = fmvi.Curves(mapped, data.curves["x"].grid)
    assert np.shares_memory(curves.values, mapped)
    assert_same_fit(fmvi.Mixture().fit(altered(data, curves={"x": curves}), "svi", cache_dir=tmp_path), fit)


@pytest.mark.parametrize("term", [fmvi.Linear(), fmvi.Surface(4, 4)])
def test_shared_curves_fit_as_repeated_ones(data, term):
    index, x = np.random.default_rng(0).integers(60, size=len(data)), data.curves["x"]
    shared, repeated = (altered(data, curves={"x": curves}) for curves in (x.shared_by(index), x[index]))
    with pytest.warns(fmvi.FitWarning, match="the same curve 'x'"):
        fit, other = (fmvi.Mixture(terms={"x": term}).fit(each) for each in (shared, repeated))
    assert "values" not in vars(shared.curves["x"])
    np.testing.assert_allclose(fit.predict_proba(shared), other.predict_proba(repeated), atol=1e-4)


def test_faults_in_a_stream_are_named(data, tmp_path):
    once, bad = iter([data]), altered(data, y=np.where(np.arange(200) == 130, -1, 1 + np.arange(200)))
    (tmp_path / "file").write_text("y\n1\n")
    faults = {
        "more than its stated 150": lambda: fmvi.Mixture().fit(fmvi.Stream([data], 150)),
        "ended after 200 of its stated 250": lambda: fmvi.Mixture().fit(fmvi.Stream([data], 250)),
        "each reading starts from the beginning": lambda: fmvi.Mixture().fit(fmvi.Stream(lambda: once, 200)),
        "without calling it": lambda: fmvi.Stream(iter([data]), 200),
        "starts at row 100: y is negative .* at row 30": lambda: fmvi.Mixture("zimp").fit(in_batches(bad, 100)),
        "Some batches have 'age'": lambda: fmvi.Mixture().fit(fmvi.Stream([data, fmvi.Data(data.y)], 400)),
        "as Parquet": lambda: fmvi.Stream.from_parquet(tmp_path / "file"),
        "another cache_dir": lambda: fmvi.Mixture().fit(data, cache_dir=tmp_path / "file"),
    }
    for message, action in faults.items():
        with pytest.raises(fmvi.InputError, match=message):
            action()


def test_a_parquet_data_set_has_its_partitions_columns_and_no_writer_s_files(tmp_path):
    table = pd.DataFrame({"y": np.arange(6.0), "farm": ["a b", "c"] * 3, "year": [2023] * 3 + [2024] * 3})
    table.to_parquet(tmp_path, partition_cols=["farm", "year"], basename_template="part{i}.parq")
    first = next(tmp_path.rglob("*.parq"))
    (tmp_path / "_temporary/0").mkdir(parents=True)
    for name in ("_temporary/0/part.parquet", ".hidden.parquet"):
        (tmp_path / name).write_bytes(first.read_bytes())
    for name in ("_SUCCESS", "README.md"):
        (tmp_path / name).write_text("no data")
    first.rename(first.with_name("000000_0"))
    batches = [*fmvi.Stream.from_parquet(tmp_path, "y", ["farm", "year"])]
    found = pd.concat(pd.DataFrame({"y": batch.y, **batch.scalars}).astype({"farm": str}) for batch in batches)
    assert found.sort_values("y").to_numpy().tolist() == table.to_numpy().tolist()
    first.write_text("cut short")
    with pytest.raises(fmvi.InputError, match="Cannot read"):
        fmvi.Stream.from_parquet(tmp_path, "y")
