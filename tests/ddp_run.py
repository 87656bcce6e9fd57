"""Run by test_devices in processes of its own: two of them share each fit."""

import sys
from functools import partial
from pathlib import Path

import torch
from helpers import sample

import fmvi

DATA = sample(900, "zimp")[0]
DATA = DATA[DATA.y.argsort()]
UNEQUAL = fmvi.Stream.join([fmvi.Stream([DATA[:200]], 200), fmvi.Stream([DATA[200:]], 700)])
CASES = {
    "equal": (DATA, {"batch_size": 100}),
    "unequal": (UNEQUAL, {"batch_size": 100, "validation": DATA[::9]}),
    "blocks": (UNEQUAL, {"batch_size": 300, "guide": "blocks"}),
    "autograd": (UNEQUAL, {"optimizer": partial(torch.optim.Adam, lr=0.01), "max_steps": 60}),
}
MODEL = fmvi.Mixture("zimp", terms={"x": fmvi.Linear(5)})

if __name__ == "__main__":
    folder, strategy, *names = sys.argv[1:]
    several = {"devices": 2, "strategy": strategy}
    for name in names:
        data, options = CASES[name]
        resumable = {} if name == "autograd" else {"checkpoint": Path(folder, f"{name}.checkpoint")}
        if resumable:
            MODEL.fit(data, **options, **several, **resumable, max_steps=2)
        MODEL.fit(data, **options, **several, **resumable, log_dir=folder).save(Path(folder, name))
    try:
        MODEL.fit(fmvi.Data([*DATA.y, -1]), **several)
    except fmvi.InputError as error:
        print(error)
