"""Groups' labels, and the warnings of dependence that was not declared."""

import numpy as np
import pandas as pd
import pytest
from samples import curves, herds

import fmvi
from fmvi.data.data import altered
from fmvi.data.dependence import dependence_warnings
from fmvi.data.groups import group_keys

CODES = np.array([2, 0, 2, 1, 0])
HERDS = herds(0)


@pytest.mark.parametrize(
    "labels",
    [
        CODES + 0.5,
        CODES.astype(np.uint64) + 2**63,
        [f"0{code}" for code in CODES],
        pd.Categorical(CODES),
        pd.array(CODES, dtype="Int64"),
        pd.Timestamp("2013-01-01") + pd.to_timedelta(CODES, "D"),
        pd.Series(pd.Timestamp("2013-01-01", tz="UTC") + pd.to_timedelta(CODES, "h")),
        [("farm", code) for code in CODES],
        ["x", 7, "x", 1.5, 7.0],
        pd.DataFrame({"herd": CODES}),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_any_labels_make_the_same_groups(labels):
    data = fmvi.Data(np.arange(5.0), groups=labels)
    keys = np.concatenate([group_keys(part.groups) for part in (data[:2], data[2:])])
    np.testing.assert_array_equal(pd.factorize(keys)[0], pd.factorize(CODES)[0])


def test_a_number_is_one_label_however_a_batch_stores_it():
    assert len({group_keys(np.array(labels))[0] for labels in ([12], [12.0], [12.0, 0.5], ["12", "a"])}) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": [1, None, 2]}, "no label at row 1"),
        ({"groups": ["a", "b", np.nan]}, "no label at row 2"),
        ({"groups": ["", "b", "c"]}, "no label at row 0"),
        ({"groups": pd.to_datetime(["2020", None, "2021"])}, "no label at row 1"),
        ({"groups": "herd"}, "Pass the column itself"),
        ({"groups": [1, 2]}, "Unequal lengths"),
        ({"groups": np.ones((3, 2))}, "Pass one column"),
        ({"groups": [[1], [2], [3, 4]]}, "cannot be a label"),
        ({"sampling_weights": [1, -1, 2]}, "sampling_weights is negative"),
        ({"sampling_weights": [1, np.nan, 2]}, "sampling_weights.*row 1"),
    ],
)
def test_faults_are_named(arguments, message):
    with pytest.raises(fmvi.InputError, match=message):
        fmvi.Data([1.0, 2.0, 3.0], **arguments)


def test_parquet_streams_have_groups_and_sampling_weights(tmp_path):
    table = pd.DataFrame({"y": HERDS.y, "herd": [f"h{k}" for k in HERDS.groups], "w": 1 + HERDS.groups % 2})
    table.to_parquet(tmp_path / "a.parquet", row_group_size=130)
    stream = fmvi.Stream.from_parquet(tmp_path, "y", groups="herd", sampling_weights="w")
    whole = fmvi.Data(HERDS.y, groups=HERDS.groups, sampling_weights=table["w"])
    np.testing.assert_allclose(*(fmvi.Mixture().fit(each).summary() for each in (stream, whole)), atol=1e-3)


def warnings_of(data, random=()):
    return " ".join(dependence_warnings(data, len(data), [*data.scalars, *data.curves], random))


def test_shared_curves_are_named_unless_groups_or_a_random_effect_hold_them_together():
    barn = HERDS.curves["barn"]
    ragged = fmvi.Curves.from_ragged(list(barn.values), [barn.grid] * len(barn))
    for form in (barn, barn.unshared(), ragged):
        assert "the same curve 'barn'" in warnings_of(altered(HERDS, curves={"barn": form}, groups=None))
    assert "hold them together" in warnings_of(altered(HERDS, groups=np.arange(1000) // 5))
    assert not warnings_of(HERDS)
    assert not warnings_of(altered(HERDS, scalars={"herd": HERDS.groups}, groups=None), ["herd"])


def test_twins_are_noticed_in_a_large_shuffled_sample_and_a_few_replicates_are_not():
    rng = np.random.default_rng(0)
    distinct = fmvi.Curves(curves(rng, 200_000))
    assert warnings_of(fmvi.Data(curves={"x": distinct.shared_by(rng.permutation(400_000) // 2)}))
    assert not warnings_of(fmvi.Data(curves={"x": distinct[np.r_[:200, :20]]}))


def test_a_covariate_that_is_constant_within_a_category_is_named():
    data = altered(HERDS, scalars=HERDS.scalars | {"farm": pd.Categorical(HERDS.groups)}, curves={})
    assert "the same 'farm' all have the same 'altitude'," in warnings_of(altered(data, groups=None))
    assert not warnings_of(data)
    assert not warnings_of(altered(data, groups=None), ["farm"])


def test_independent_subjects_with_plain_values_are_quiet():
    rng, n = np.random.default_rng(0), 5000
    some_missing = np.where(rng.random((n, 1)) < 0.5, np.nan, curves(rng, n))
    plain = {"events": rng.poisson(0.05, (n, 30)), "answers": rng.integers(1, 6, (n, 5)), "gaps": some_missing}
    scalars = {"site": rng.choice([*"abcde"], n), "rare": np.arange(n) == 7, "same": np.ones(n), "id": np.arange(n)}
    assert not warnings_of(fmvi.Data(None, scalars, {name: fmvi.Curves(values) for name, values in plain.items()}))
    assert not warnings_of(fmvi.examples.meats())
    assert not warnings_of(fmvi.examples.biochemists())
    assert not warnings_of(fmvi.examples.cancellations().train)
