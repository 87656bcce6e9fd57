"""Train a mixture under a Lightning Trainer of your own. Give it Parquet files, or copy it and change `load_data`.

It logs to TensorBoard, and saves last.ckpt every minute, at the end, and on SIGTERM or Ctrl-C. Pass --resume to go on
from that. A job that Slurm has requeued does so by itself.
"""

import argparse
import os
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

import fmvi

Subjects = fmvi.Data | fmvi.Stream


def load_data(args: argparse.Namespace) -> tuple[Subjects, Subjects | None, list[str]]:
    """Return the training subjects, any validation subjects, and the curves' names."""
    if args.parquet:
        curves = dict(curve.split("=", 1) if "=" in curve else (curve, curve) for curve in args.curves)
        read = partial(fmvi.Stream.from_parquet, y=args.y, scalars=args.scalars, curves=curves)
        return read(args.parquet), read(args.validation) if args.validation else None, [*curves]
    if args.family == "normal" and args.simulate is None:
        data, validation = fmvi.examples.flights(by_day=True)
        return data, validation, [*data.curves]
    data = fmvi.simulate.study2(args.simulate or 20_000, args.family, integrals=True, scalars=True, seed=args.seed).data
    return data[len(data) // 5 :], data[: len(data) // 5], [*data.curves]


def checkpoint_to_resume(args: argparse.Namespace) -> Path | None:
    """Return the checkpoint to go on from, if any. An earlier run is replaced only on request."""
    checkpoint, fit = args.log_dir / "last.ckpt", args.log_dir / "fit.fmvi"
    if args.resume and not checkpoint.exists():
        raise fmvi.InputError(f"There is no {checkpoint} to resume from. Leave out --resume.")
    if (args.resume or int(os.environ.get("SLURM_RESTART_COUNT", 0))) and checkpoint.exists():
        return checkpoint
    if (checkpoint.exists() or fit.exists()) and not args.overwrite:
        raise fmvi.InputError(f"{args.log_dir} holds a run. Pass --resume, --overwrite, or another --log-dir.")
    for path in (checkpoint, fit):
        path.unlink(missing_ok=True)
    return None


def parser() -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    flags.add_argument("--parquet", nargs="+", help="files or a folder, which are read as a stream")
    flags.add_argument("--validation", nargs="+", help="more of them, with held-out subjects")
    flags.add_argument("--y", default="y", help="their column of the response")
    flags.add_argument("--scalars", nargs="+", default=[], help="their columns of scalars")
    flags.add_argument("--curves", nargs="+", default=[], metavar="NAME=PATTERN", help="or a column of lists")
    flags.add_argument("--cache-dir", type=Path, help="for the projected curves, if memory cannot hold them")
    flags.add_argument("--family", default="normal", help="any family for your own files, or else normal or zimp")
    flags.add_argument("--classes", type=int, help="the number of classes, if not the family's default")
    flags.add_argument("--prior", default="adaptive", help="adaptive, normal, student_t or cauchy")
    flags.add_argument("--n-basis", type=int, default=fmvi.Linear().n_basis, help="B-splines for each curve")
    flags.add_argument("--batch-size", type=int, help="subjects in a minibatch, if not chosen from their number")
    flags.add_argument("--adam", type=float, metavar="RATE", help="train by autograd and Adam at this rate")
    flags.add_argument("--device", default="cpu", help="Lightning's accelerator: cpu, cuda or auto")
    flags.add_argument("--devices", type=int, default=1, help="how many share the subjects")
    flags.add_argument("--resume", action="store_true", help="go on from the last checkpoint in the log folder")
    flags.add_argument("--overwrite", action="store_true", help="replace the log folder's checkpoint and fit")
    flags.add_argument("--log-dir", type=Path, default=Path("runs/train"), help="for logs, checkpoints and the fit")
    flags.add_argument("--simulate", type=int, metavar="N", help="use N simulated subjects, not the flights")
    flags.add_argument("--seed", type=int, default=0, help="of the fit and of any simulation")
    return flags


def train(args: argparse.Namespace) -> None:
    data, validation, curves = load_data(args)
    model = fmvi.Mixture(
        args.family, args.classes, prior=args.prior, terms=dict.fromkeys(curves, fmvi.Linear(args.n_basis))
    )
    problem = model.prepare(data, cache_dir=args.cache_dir)
    optimizer = None if args.adam is None else partial(torch.optim.Adam, lr=args.adam)
    module = problem.lightning_module(args.seed, batch_size=args.batch_size, optimizer=optimizer, validation=validation)

    saver = ModelCheckpoint(
        args.log_dir,
        "last",
        train_time_interval=timedelta(minutes=1),
        save_on_exception=True,
        enable_version_counter=False,
    )
    trainer = Trainer(
        accelerator=args.device,
        devices=args.devices,
        max_epochs=-1,  # the module stops the trainer once it has converged
        max_steps=50_000,
        default_root_dir=args.log_dir,  # where Lightning keeps a Slurm job's own checkpoints
        logger=TensorBoardLogger(args.log_dir, name="", default_hp_metric=False),
        log_every_n_steps=1,
        callbacks=[saver],  # add others here, such as EarlyStopping("held_out_log_density", mode="max")
    )
    trainer.fit(module, ckpt_path=checkpoint_to_resume(args))
    trainer.save_checkpoint(args.log_dir / "last.ckpt")

    fit = problem.to_fit(module)
    if trainer.is_global_zero:
        fit.save(args.log_dir / "fit.fmvi")
        print(fit)
        if validation is not None:
            print(f"Held-out mean log density {fit.log_likelihood(validation).mean():.4f}")
        print(f"See the run with: tensorboard --logdir {args.log_dir}")


if __name__ == "__main__":
    flags = parser()
    try:
        train(flags.parse_args())
    except fmvi.InputError as error:
        flags.error(str(error))
