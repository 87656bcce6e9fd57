"""The tables of the tutorials."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from fmvi import examples, simulate
from fmvi.data.curves import Curves
from fmvi.data.data import Data

TRAINING_COWS = 208


def cows() -> dict[str, pd.DataFrame]:
    """Return a simulated herd, with its sensors' readings in a long table that has gaps."""
    data, rng = simulate.herd().data, np.random.default_rng(0)
    ids = np.array([f"{number:04}" for number in range(1, len(data) + 1)])
    herd, days = (
        pd.DataFrame({"cow": ids, "days": data.y, **data.scalars}).astype({"days": int, "parity": int}),
        data.curves["milk"].grid,
    )
    readings = {name: curves.values.ravel().round(1) for name, curves in data.curves.items()}
    sensors = pd.DataFrame({"cow": ids.repeat(len(days)), "day": np.tile(days, len(ids)).astype(int), **readings})
    sensors = sensors[rng.random(len(sensors)) > 0.05]
    is_new = sensors["cow"].isin(ids[TRAINING_COWS:])
    tables = {
        "cows": herd[:TRAINING_COWS],
        "sensors": sensors[~is_new],
        "new_cows": herd[TRAINING_COWS:],
        "new_sensors": sensors[is_new],
    }
    return {f"{name}.csv": table for name, table in tables.items()}


def depression() -> dict[str, pd.DataFrame]:
    """Return the visits of a trial's patients, and the same with a column for each visit."""
    data = examples.depression()
    visits = pd.DataFrame({"patient": data.subjects, "bdi": data.y, **data.scalars}).astype({"bdi": int, "month": int})
    wide = visits.pivot(index=["patient", "treatment", "drug", "length"], columns="month", values="bdi")
    return {"depression.csv": visits, "depression_wide.csv": wide.astype("Int64").add_prefix("bdi_").reset_index()}


def eeg() -> dict[str, pd.DataFrame]:
    """Return simulated patients, three times as many as the paper's, since 96 seldom show which electrodes matter."""
    return {"eeg.csv": _wide(simulate.eeg(288).data, "patient", "improvement")}


def meats() -> dict[str, pd.DataFrame]:
    """Return Tecator's spectra."""
    table = _wide(examples.meats(), "sample", "fat")
    return {"meats.csv": table[:172], "new_meats.csv": table[172:]}


def spectrometer() -> dict[str, pd.DataFrame | bytes]:
    """Return Tecator's spectra in a layout that instruments write, and their fat on a laboratory's sheet."""
    data, rng = examples.meats(), np.random.default_rng(0)
    ids, spectra = np.array([f"M{number:03}" for number in range(1, len(data) + 1)]), data.curves["nir"]
    export = pd.DataFrame(spectra.values, pd.Index(ids, name="Sample Name"), spectra.grid.round(1))
    export = export.rename(columns=lambda nm: f"{nm} nm".replace(".", ",")).iloc[rng.permutation(len(ids))]
    text = "Instrument;Infratec\r\nMode;Absorbance\r\n\r\n" + export.to_csv(sep=";", decimal=",", lineterminator="\r\n")
    return {"export.csv": text.encode(), "lab.csv": pd.DataFrame({"sample": ids, "fat": data.y})}


def geyser() -> dict[str, pd.DataFrame]:
    """Return Old Faithful's eruptions."""
    table = _wide(examples.geyser(), "eruption", "minutes")
    return {"geyser.csv": table[:220], "new_geyser.csv": table[220:]}


def trial() -> dict[str, pd.DataFrame]:
    """Return simulated patients, of whom some respond to a placebo. Only `back`, from 8 to 12 Hz, tells which."""
    rng, n, hertz = np.random.default_rng(0), 350, np.arange(2.0, 31)
    peaks = np.exp(-0.5 * ((hertz - hertz[:, None]) / 1.2) ** 2)
    spectra = {name: 20 - hertz / 2 + rng.normal(size=(n, len(hertz))) @ peaks for name in ("front", "back")}
    alpha = spectra["back"][:, (hertz >= 8) & (hertz <= 12)].mean(axis=1)
    responds = rng.logistic(size=n) < 1.5 * (alpha - alpha.mean()) / alpha.std() - 0.5
    curves = {name: Curves(values.round(2), hertz) for name, values in spectra.items()}
    data = Data(rng.normal(1 + 11 * responds, 3).round(1), {"age": rng.integers(20, 70, n)}, curves)
    table = _wide(data, "patient", "improvement")
    return {"trial.csv": table[:300], "new_trial.csv": table[300:].drop(columns="improvement")}


def _wide(data: Data, id_name: str, y_name: str) -> pd.DataFrame:
    columns = {id_name: np.arange(1, len(data) + 1), y_name: data.y, **data.scalars}
    for name, curves in data.curves.items():
        columns |= {f"{name}_{t:.6g}": values for t, values in zip(curves.grid, curves.values.T, strict=True)}
    return pd.DataFrame(columns).round(5)


SAMPLES: dict[str, Callable[[], Mapping[str, pd.DataFrame | bytes]]] = {
    "cows": cows,
    "depression": depression,
    "eeg": eeg,
    "geyser": geyser,
    "meats": meats,
    "spectrometer": spectrometer,
    "trial": trial,
}
