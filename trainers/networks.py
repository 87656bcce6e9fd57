"""Steps for a mixture's networks: Adam's for their weights, and natural-gradient steps for the rest.

They stop when held-out subjects are no longer predicted better, and keep the best weights. The networks are then
ordinary terms, and any engine finds the posterior given them.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from fmvi.guides.base import Guide
from fmvi.guides.factorisation import expected_gate, expected_log_density
from fmvi.guides.factors import Factors
from fmvi.trainers.batches import Batches
from fmvi.trainers.steps import Steps
from torch import Tensor, nn

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.sampling import GOLDEN
from fmvi.data.stream import each_batch
from fmvi.design.design import Design
from fmvi.design.encoder import Encoder
from fmvi.design.groups import group_sizes
from fmvi.design.network import NetworkTerm, dtype_of
from fmvi.design.rows import Rows
from fmvi.inference.objective.elbo import Elbo
from fmvi.linalg.indexed import with_dense_columns
from fmvi.model.definition import Definition
from fmvi.model.sites import without_scales

BATCH_ROWS = 64  # for each process
STEP_SIZE = 0.1  # of the natural gradient, which so averages over about 20 batches
HELD_SHARE, MOST_HELD = 0.2, 4096
STEPS_A_CHECK = (16, 128)  # between these, an epoch's
PATIENCE = 15  # checks with no gain. A network can take that long to find its first signal.
CLEAR_NATS = 4.0  # that training must gain on the held-out subjects in all. Chance seldom gives so much.


class NetworkSteps(Steps):
    """Trains the `untrained` networks of a model. It gives the module `networks` and `scalers`, one for each."""

    def __init__(self, module: Any) -> None:
        super().__init__(module)
        self.recipes = module.source.definition.untrained
        self.progress = {"score": -math.inf, "step": 0, "state": None}
        # One copy of them all keeps whatever modules or layers the curves share.
        module.networks = copy.deepcopy(nn.ModuleList(recipe.module for recipe in self.recipes.values()))
        earlier = {} if module.options.init is None else module.options.init.encoder.networks
        for name, network in zip(self.recipes, module.networks, strict=True):
            if name in earlier:
                _take_weights(network, earlier[name].module, name)
        self._frozen = [layer for layer in module.networks.modules() if _is_frozen(layer)]

    def make_guide(self) -> Guide:
        # Features are standardised in each batch. Otherwise shrinking them would raise the ELBO, and stall learning.
        widths = (self.module.problem.encoder.networks[name].width for name in self.recipes)
        self.module.scalers = nn.ModuleList(nn.BatchNorm1d(width, 1e-12, affine=False).double() for width in widths)
        return super().make_guide().requires_grad_(False)

    def make_batches(self) -> Batches:
        _, encoder, _, rows = self.module.problem
        options = self.module.options
        if options.validation is None:
            is_held = _held_out(rows)
            self._held = rows[is_held]
            rows = rows.replace(weights=rows.frequencies * ~is_held)
        else:
            first = next(iter(each_batch(options.validation, encoder.subjects_of)))
            self._held = encoder.rows(first[:: len(first) // MOST_HELD + 1])
        size = options.batch_size or min(BATCH_ROWS * rows.processes.size, rows.n_rows // 2)
        return Batches(rows, max(size, 4 * rows.processes.size), options.seed)

    def make_optimizer(self) -> torch.optim.Optimizer:
        groups = []
        seen = set[nn.Parameter]()
        for network, recipe in zip(self.module.networks, self.recipes.values(), strict=True):
            groups.append({"params": [each for each in network.parameters() if each not in seen], "lr": recipe.lr})
            seen.update(network.parameters())
        return torch.optim.Adam(groups)

    def take(self, batch: Rows) -> None:
        module = self.module
        module.train()
        for layer in self._frozen:  # so that their running statistics stay, and their dropout is off
            layer.eval()
        optimizer = module.optimizers()
        rows = self._with_features(batch)
        q = module.guide.factors()
        optimizer.zero_grad()
        module.manual_backward(-self._log_densities(q, rows).mean())
        optimizer.step()
        with torch.no_grad():
            module.last = Elbo.at(module.problem.specification, q, rows, rows.x.dtype)
            # The prior's scales are held, or they would shut out features that have not yet been learned.
            module.guide.set_factors(without_scales(module.last.natural_step(STEP_SIZE)))
        module.record(batch, module.last.total, STEP_SIZE)
        # The first weights are scored too. Training that finds nothing then leaves no memory of its subjects.
        every = int(np.clip(module.batches.per_epoch, *STEPS_A_CHECK))
        if (len(module.history) - 1) % every == 0:
            self._check(every)

    def end_training(self) -> None:
        if self.progress["state"] is not None:
            self.module.networks.load_state_dict(self.progress["state"])

    def trained(self) -> Definition:
        """Return the model with the networks as they are now."""
        networks = copy.deepcopy(self.module.networks).cpu().eval()
        pairs = zip(self.recipes.items(), networks, strict=True)
        return self.module.source.definition.with_terms({name: recipe.trained_as(net) for (name, recipe), net in pairs})

    def encoder(self) -> Encoder:
        """Return the encoder that reads subjects with the present weights and scalers."""
        trained = self.trained().modules
        scalers = dict(zip(self.recipes, self.module.scalers, strict=True))

        def present(design: Design) -> Design:
            terms, centre, gain = [*design.terms], design.centre.copy(), design.gain.copy()
            for place, (term, span) in enumerate(design.spans()):
                if isinstance(term, NetworkTerm) and term.keeps_curves:
                    scaler = scalers[term.name]
                    centre[span] = scaler.running_mean.cpu()
                    gain[span] = (scaler.running_var + scaler.eps).rsqrt().cpu()
                    terms[place] = replace(term, module=trained[term.name], has_seen_y=True, keeps_curves=False)
            return replace(design, terms=terms, centre=centre, gain=gain)

        return self.module.problem.encoder.with_designs(present)

    def _with_features(self, rows: Rows) -> Rows:
        """Return the rows with the networks' present features in their columns."""
        module = self.module
        _, encoder, specification, _ = module.problem
        for name, network, scaler in zip(self.recipes, module.networks, module.scalers, strict=True):
            scaler.momentum = max(STEP_SIZE, 1 / (len(module.history) + 1))  # a plain mean of the first batches
            # A curve that is not the gate's has been kept only by visit, since it may change between visits.
            key = f"curve {name}"
            curves = rows.extras[key] if key in rows.extras or rows.visits is None else rows.visits.columns[key]
            features = scaler(network(curves.to(dtype_of(network))).double())
            for predictor, design in encoder.designs.items():
                if name in design.networks:
                    role = specification.predictors[predictor].role
                    own = features[role.subjects(rows)] if key in rows.extras else features
                    span = role.in_site(design.span_of(design.networks[name]))
                    rows = role.with_columns(rows, with_dense_columns(role.columns(rows), span, own))
        return rows

    def _log_densities(self, q: Factors, rows: Rows) -> Tensor:
        """Return each row's weighted log density, with the gate at its mean."""
        specification = self.module.problem.specification.to(self.module.device)
        log_gate = expected_gate(specification, q, rows.x, at_mean=True).log_probabilities
        log_joint = specification.family.given_entry(
            lambda some: log_gate + expected_log_density(specification, q, some), rows
        )
        return rows.weighted(log_joint.logsumexp(0))

    @torch.no_grad()
    def _check(self, every: int) -> None:
        """Score the held-out subjects, keep the best weights, and stop once they are long past."""
        module = self.module.eval()
        best = self.progress
        step = len(module.history)
        q = module.guide.factors()
        chunks = self._held.chunks_on(module.device, 4 * BATCH_ROWS)
        total = sum(float(self._log_densities(q, self._with_features(rows)).sum()) for rows in chunks if len(rows))
        total, weight = module.problem.rows.processes.total(np.array([total, float(self._held.frequencies.sum())]))
        score = float(total / weight)
        if not math.isfinite(score):
            raise InputError(f"The networks' training diverged at step {step}. Give fmvi.Network a lower lr.")
        if module.validation is None:  # which Lightning's own loop would log
            module.history[-1][module.score_name] = score
            if module.logs_metrics:
                module.log(module.score_name, score)
        to_beat = best.setdefault("to_beat", score + CLEAR_NATS / float(weight))
        if score > best["score"]:
            best.update(score=score, step=step)
            if score > to_beat or best["state"] is None:
                best["state"] = {key: value.cpu().clone() for key, value in module.networks.state_dict().items()}
        if step - best["step"] >= PATIENCE * every:
            module.finish()


def _is_frozen(layer: nn.Module) -> bool:
    return {weight.requires_grad for weight in layer.parameters()} == {False}


def _take_weights(network: nn.Module, earlier: nn.Module, name: str) -> None:
    try:
        network.load_state_dict(earlier.state_dict())
    except RuntimeError as error:
        raise InputError(f"{Remedy('init')} has another architecture for {name!r}. Leave it out.") from error


def _held_out(rows: Rows) -> Tensor:
    """Say which rows are kept for early stopping, (n,). Groups are kept whole."""
    share = min(HELD_SHARE, MOST_HELD / rows.n_rows)
    if rows.groups is None:
        return (rows.indices.double() + 1) * GOLDEN % 1 < share
    places, sizes = group_sizes(rows)
    return places % min(round(1 / share), len(sizes)) == 0
