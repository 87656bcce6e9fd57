"""Train a mixture under a Lightning Trainer of your own. Copy this file, and put your own data in `load_data`.

It logs to TensorBoard, and saves a checkpoint every minute and on SIGTERM or Ctrl-C. Pass --resume to go on from that.
"""

import argparse
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

import fmvi


def load_data(family: str, simulate: int | None, seed: int) -> tuple[fmvi.Data, fmvi.Data]:
    """Return the training and validation subjects: the flights, or simulated ones, as counts must be."""
    if family == "normal" and simulate is None:
        return fmvi.examples.flights(by_day=True)
    data = fmvi.simulate.study2(simulate or 20_000, family, integrals=True, scalars=True, seed=seed).data
    held_out = len(data) // 5
    return data[held_out:], data[:held_out]


def parser() -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    flags.add_argument("--family", default="normal", help="normal, or zimp on simulated counts")
    flags.add_argument("--classes", type=int, help="the number of classes, if not the family's default")
    flags.add_argument("--prior", default="adaptive", help="adaptive, normal, student_t or cauchy")
    flags.add_argument("--n-basis", type=int, default=fmvi.Linear().n_basis, help="B-splines for each curve")
    flags.add_argument("--batch-size", type=int, help="subjects in a minibatch, if not chosen from their number")
    flags.add_argument("--adam", type=float, metavar="RATE", help="train by autograd and Adam at this rate")
    flags.add_argument("--device", default="cpu", help="Lightning's accelerator: cpu, cuda or auto")
    flags.add_argument("--devices", type=int, default=1, help="how many share the subjects")
    flags.add_argument("--resume", action="store_true", help="go on from the last checkpoint in the log folder")
    flags.add_argument("--log-dir", type=Path, default=Path("runs/train"), help="for logs, checkpoints and the fit")
    flags.add_argument("--simulate", type=int, metavar="N", help="use N simulated subjects, not the flights")
    flags.add_argument("--seed", type=int, default=0, help="of the fit and of any simulation")
    return flags


def train(args: argparse.Namespace) -> None:
    data, validation = load_data(args.family, args.simulate, args.seed)
    terms = dict.fromkeys(data.curves, fmvi.Linear(args.n_basis))
    problem = fmvi.Mixture(args.family, args.classes, prior=args.prior, terms=terms).prepare(data)
    optimizer = None if args.adam is None else partial(torch.optim.Adam, lr=args.adam)
    module = problem.lightning_module(args.seed, batch_size=args.batch_size, optimizer=optimizer, validation=validation)

    checkpoint = args.log_dir / "last.ckpt"
    if args.resume and not checkpoint.exists():
        raise fmvi.InputError(f"There is no {checkpoint} to resume from. Leave out --resume.")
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
        logger=TensorBoardLogger(args.log_dir, name="", default_hp_metric=False),
        log_every_n_steps=1,
        callbacks=[saver],  # add others here, such as EarlyStopping("held_out_log_density", mode="max")
    )
    trainer.fit(module, ckpt_path=checkpoint if args.resume else None)

    fit = problem.to_fit(module)
    if trainer.is_global_zero:
        fit.save(args.log_dir / "fit.fmvi")
        print(fit)
        print(f"Held-out mean log density {fit.log_likelihood(validation).mean():.4f}")
        print(f"See the run with: tensorboard --logdir {args.log_dir}")


if __name__ == "__main__":
    flags = parser()
    try:
        train(flags.parse_args())
    except fmvi.InputError as error:
        flags.error(str(error))
