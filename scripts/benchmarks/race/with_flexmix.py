"""R's flexmix, whose log-likelihood is read as it prints it."""

import re
import shutil
import subprocess
import tempfile
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from race.watch import Watch, peak_megabytes
from race.work import Work


def settings(work: Work) -> list[dict[str, Any]]:
    check = ["Rscript", "-e", "library(flexmix)"]
    return [{}] if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode else []


def run(work: Work, watch: Watch, seed: int) -> None:
    n = len(work.y)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "work"
        np.vstack([work.y, work.x[:, 1:].T, work.start_responsibilities().T]).tofile(file)
        command: list[str | Path] = [
            "Rscript",
            Path(__file__).with_suffix(".R"),
            file,
            work.family,
            str(n),
            str(work.x.shape[1]),
        ]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:

            def stop() -> None:
                watch.peak = np.fmax(watch.peak, peak_megabytes(process.pid))
                process.kill()

            timer = threading.Timer(watch.budget, stop)
            try:
                for line in process.stdout or ():
                    watch.peak = np.fmax(watch.peak, peak_megabytes(process.pid))
                    if line.startswith("ready"):
                        watch.restart()
                        timer.start()
                    elif found := re.search(r"Log-likelihood *: *(-?[\d.]+)", line):
                        watch(partial(float, work.optimum - float(found[1]) / n))
            finally:
                timer.cancel()
                stop()
