"""Training a mixture's networks: Adam steps for their weights, and natural-gradient steps for the rest.

It stops when held-out subjects are no longer predicted better, and keeps the best weights. The networks are then
ordinary terms, and any engine finds the posterior given them.
"""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from fmvi.guides.factorisation import expected_gate, expected_log_density
from fmvi.guides.factors import Factors
from fmvi.guides.mean_field import MeanFieldGuide, mean_field_guide
from fmvi.trainers.batches import Batches
from fmvi.trainers.mixture_module import MixtureModule
from torch import Tensor, nn

from fmvi._utils.errors import InputError
from fmvi.data.data import Data
from fmvi.data.sampling import GOLDEN
from fmvi.data.stream import Stream, each_batch
from fmvi.design.design import Design
from fmvi.design.encoder import Encoder
from fmvi.design.groups import group_sizes
from fmvi.design.network import Network, NetworkTerm, dtype_of
from fmvi.design.rows import Rows
from fmvi.inference.estimate import Estimate
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.base import Optimum
from fmvi.inference.options import Options
from fmvi.linalg.indexed import with_dense_columns
from fmvi.model.assembly import Source
from fmvi.model.definition import Definition
from fmvi.model.sites import without_scales

BATCH_ROWS = 64  # for each process
STEP_SIZE = 0.1  # of the natural gradient, which so averages over about 20 batches
HELD_SHARE, MOST_HELD = 0.2, 4096
STEPS_A_CHECK = (16, 128)  # between these, an epoch's
PATIENCE = 15  # checks with no gain. A network can take that long to find its first signal.
CLEAR_NATS = 4.0  # that training must gain on the held-out subjects in all. Chance seldom gives so much.


class NetworkModule(MixtureModule):
    """Trains the `untrained` networks of a model.

    Attributes:
        networks: their modules, in that order.
        levelled_off: whether early stopping ended the training.
    """

    limits = {"max_epochs": 1000}
    steps_a_report = 10
    levelled_off: Tensor

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(source, options)
        self.automatic_optimization, earlier = False, {} if options.init is None else options.init.encoder.networks
        self.recipes, self._best = source.definition.untrained, dict[str, Any](score=-math.inf, step=0, state=None)
        self.networks = nn.ModuleList(
            copy.deepcopy(earlier[name].module if name in earlier else recipe.module).train()
            for name, recipe in self.recipes.items()
        )
        self.register_buffer("levelled_off", torch.tensor(False))
        self.last: Elbo | None = None

    def train(self, mode: bool = True) -> Self:
        """Keep frozen layers in eval mode, so that their running statistics stay, and their dropout is off."""
        super().train(mode)
        for layer in self.networks.modules():
            weights = [*layer.parameters()]
            if weights and not any(weight.requires_grad for weight in weights):
                layer.eval()
        return self

    def trained(self) -> Definition:
        """Return the model with the networks as they are now."""
        pairs = zip(self.recipes.items(), self.networks, strict=True)
        return self.source.definition.with_terms(
            {name: recipe.trained_as(copy.deepcopy(module).cpu().eval()) for (name, recipe), module in pairs}
        )

    def make_guide(self) -> MeanFieldGuide:
        # Features are standardised in each batch. Otherwise shrinking them would raise the ELBO, and stall learning.
        terms = (self.problem.encoder.networks[name] for name in self.source.definition.untrained)
        self.scalers = nn.ModuleList(nn.BatchNorm1d(term.width, eps=1e-12, affine=False).double() for term in terms)
        return mean_field_guide(self.model).requires_grad_(False)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        rows, options = self.problem.rows, self.options
        if options.validation is None:
            is_held = _held_out(rows)
            self._held, rows = rows[is_held], rows.replace(weights=rows.frequencies * ~is_held)
        else:
            self._held = _first_rows(self.problem.encoder, options.validation)
        size = options.batch_size or min(BATCH_ROWS * rows.processes.size, rows.n_rows // 2)
        self.batches = Batches(rows, max(size, 4 * rows.processes.size), np.random.default_rng(options.seed))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        pairs = zip(self.networks, self.recipes.values(), strict=True)
        self.optimizer = torch.optim.Adam([{"params": [*own.parameters()], "lr": recipe.lr} for own, recipe in pairs])
        return self.optimizer

    def on_fit_start(self) -> None:
        self.begin_at_start()

    def on_train_start(self) -> None:
        super().on_train_start()
        self.train()
        self.trainer.should_stop |= bool(self.levelled_off)

    def training_step(self, batch: Rows) -> None:
        optimizer: Any = self.optimizers()
        rows, q, self.last = self._with_features(batch), self.guide.factors(), None
        optimizer.zero_grad()
        self.manual_backward(-self._log_densities(q, rows).mean())
        optimizer.step()
        with torch.no_grad():
            elbo = Elbo.at(self.problem.specification, q, rows, rows.x.dtype)
            # The prior's scales are held, or they would shut out features that have not yet been learned.
            self.guide.set_factors(without_scales(elbo.natural_step(STEP_SIZE)))
        self.record(batch, elbo.total, STEP_SIZE)
        # The first weights are scored too. Training that finds nothing then leaves no memory of its subjects.
        if (len(self.history) - 1) % (every := int(np.clip(self.batches.per_epoch, *STEPS_A_CHECK))) == 0:
            self._check(every)
        self.last = elbo

    def on_train_epoch_end(self) -> None:
        """Its own checks take the place of a mixture's validation."""

    def on_train_end(self) -> None:
        super().on_train_end()
        if self._best["state"] is not None:
            self.networks.load_state_dict(self._best["state"])

    def on_fit_end(self) -> None:
        """It has no estimate to hand over, only its weights."""

    def optimum(self, interrupted: bool) -> Optimum:
        raise InputError("A network's module holds no posterior. Pass it to the to_fit of its problem.")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["fmvi"]["networks"] = self._best | {"generator": torch.get_rng_state()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._best = dict(checkpoint["fmvi"]["networks"])
        torch.set_rng_state(self._best.pop("generator").cpu())

    def snapshot(self, **known: Any) -> Estimate:
        estimate, terms = super().snapshot(**known), self.trained().terms
        scalers = dict(zip(self.recipes, self.scalers, strict=True))

        def current(design: Design) -> Design:
            centre, gain, own = design.centre.copy(), design.gain.copy(), [*design.terms]
            for place, (term, span) in enumerate(design.spans()):
                if (
                    isinstance(term, NetworkTerm)
                    and isinstance(recipe := terms[term.name], Network)
                    and term.keeps_curves
                ):
                    scaler: Any = scalers[term.name]
                    centre[span], gain[span] = (
                        scaler.running_mean.cpu(),
                        (scaler.running_var + scaler.eps).rsqrt().cpu(),
                    )
                    own[place] = replace(term, module=recipe.module, has_seen_y=True, keeps_curves=False)
            return replace(design, terms=own, centre=centre, gain=gain)

        encoder = estimate.encoder
        regression = None if encoder.regression is None else current(encoder.regression)
        return replace(estimate, encoder=replace(encoder, design=current(encoder.design), regression=regression))

    def _with_features(self, rows: Rows) -> Rows:
        """Return the rows with the networks' present features in their columns."""
        for name, network, scaler in zip(self.recipes, self.networks, self.scalers, strict=True):
            assert isinstance(scaler, nn.BatchNorm1d)
            scaler.momentum = max(STEP_SIZE, 1 / (len(self.history) + 1))  # a plain mean of the first batches
            features = scaler(network(rows.extras[f"curve {name}"].to(dtype_of(network))).double())
            for predictor, design in self.problem.encoder.designs.items():
                if name in design.networks:
                    role = self.problem.specification.predictors[predictor].role
                    span = role.in_site(design.span_of(design.networks[name]))
                    rows = role.with_columns(rows, with_dense_columns(role.columns(rows), span, features))
        return rows

    def _log_densities(self, q: Factors, rows: Rows) -> Tensor:
        """Return each row's weighted log density, with the gate at its mean."""
        specification = self.problem.specification.to(self.device)
        log_gate = expected_gate(specification, q, rows.x, at_mean=True).log_probabilities
        return rows.weighted((log_gate + expected_log_density(specification, q, rows)).logsumexp(0))

    @torch.no_grad()
    def _check(self, every: int) -> None:
        """Score the held-out subjects, keep the best weights, and stop once they are long past."""
        self.eval()
        q, step, chunks = self.guide.factors(), len(self.history), self._held.chunks_on(self.device, 4 * BATCH_ROWS)
        total = sum(float(self._log_densities(q, self._with_features(rows)).sum()) for rows in chunks if len(rows))
        self.train()
        total, weight = self.problem.rows.processes.total(np.array([total, float(self._held.frequencies.sum())]))
        if not math.isfinite(score := float(total / weight)):
            raise InputError(f"The networks' training diverged at step {step}. Give fmvi.Network a lower lr.")
        self.history[-1]["held_out_log_density"] = score
        if self.logs_metrics:
            self.log("held_out_log_density", score)
        to_beat = self._best.setdefault("to_beat", score + CLEAR_NATS / float(weight))
        if score > self._best["score"]:
            self._best |= {"score": score, "step": step}
            if score > to_beat or self._best["state"] is None:
                self._best["state"] = {key: value.cpu().clone() for key, value in self.networks.state_dict().items()}
        if step - self._best["step"] >= PATIENCE * every:
            self.levelled_off.fill_(True)
            self.trainer.should_stop = True


def _held_out(rows: Rows) -> Tensor:
    """Say which rows are kept for early stopping, (n,). Groups are kept whole."""
    share = min(HELD_SHARE, MOST_HELD / rows.n_rows)
    if rows.groups is None:
        return (rows.indices.double() + 1) * GOLDEN % 1 < share
    places, sizes = group_sizes(rows)
    return places % min(round(1 / share), len(sizes)) == 0


def _first_rows(encoder: Encoder, data: Data | Stream) -> Rows:
    """Return the rows of up to `MOST_HELD` subjects, from the first batch of a stream."""
    return next(
        iter(each_batch(data, lambda batch: encoder.rows(encoder.subjects_of(batch)[:: len(batch) // MOST_HELD + 1])))
    )
