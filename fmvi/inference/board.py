"""What TensorBoard shows of a fit, whichever engine made it."""

import itertools
import math
from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fmvi._utils.errors import InputError
from fmvi._utils.writing import require_writable
from fmvi.data.data import Data, relative_weights
from fmvi.data.stream import Stream, each_batch
from fmvi.design.rows import Rows
from fmvi.design.spreads import covariate_columns
from fmvi.design.timing import broken
from fmvi.guides.factors import Factors
from fmvi.inference.estimate import Estimate
from fmvi.model.assembly import Assembled
from fmvi.model.roles import roles_of

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

ELBO_CHART = "ELBO_per_subject"  # TensorBoard opens the first charts by name, and sorts capitals first
MOST_PANELS = 24
MOST_POINTS = 1000  # of a sampler's trace


def details(problem: Assembled, q: Factors, class_sizes: np.ndarray) -> dict[str, float]:
    """Return the classes' shares, the components' parameters, and the prior sd that each covariate has learned."""
    family = problem.specification.family
    series = {f"class_share/{cls}": float(share) for cls, share in enumerate(class_sizes / class_sizes.sum())}
    for site, parameter in family.parameters.items():
        values = (q[site].typical_value().flatten() ** parameter.power).tolist()
        series |= {f"components/{name}": value for name, value in zip(family.labels(site), values, strict=True)}
    for name, predictor in problem.specification.predictors.items():
        variances = 1 / predictor.tree.column_precision(q[predictor.scale_site].mean.cpu()).numpy()
        for covariate, span in [*covariate_columns(problem.encoder.designs[name]).items()][:MOST_PANELS]:
            if predictor.tree.n_nodes and span.stop > span.start:
                sizes = zip(predictor.role.classes, variances[:, predictor.role.in_site(span)].sum(axis=1), strict=True)
                series |= {f"scales/{predictor.role.prefix}{covariate}[{cls}]": float(size**0.5) for cls, size in sizes}
    return series


def check_validation(problem: Assembled, validation: Data | Stream) -> None:
    """Find a fault in the validation set before training, not after its first epoch."""

    def weight(batch: Data) -> float:
        problem.specification.family.check_response(problem.encoder, batch, "It")
        for _ in problem.encoder.chunks(batch):
            pass
        return relative_weights(batch).sum()

    try:
        if not sum(each_batch(validation, weight)):
            raise InputError("There are no subjects.")
    except InputError as error:
        raise InputError(f"In the validation set: {error}") from error


def log_density_sums(estimate: Estimate, batch: Data | Rows) -> tuple[float, float]:
    """Return the weighted sum of the log densities of some subjects' responses, and the sum of their weights."""
    if isinstance(batch, Rows):
        rows = batch.to("cpu")
        log_joint = estimate.posterior.log_joint(rows.replace(x=rows.x.double(), labels=None))
        weights = rows.frequencies.numpy()
    else:
        log_joint = estimate.log_joint(batch, "Validation")
        weights = relative_weights(estimate.encoder.subjects_of(batch))
    return float(weights @ log_joint.logsumexp(0).numpy()), float(weights.sum())


def write_run(log_dir: str | PathLike[str], estimate: Estimate, validation: Data | Stream | None = None) -> None:
    """Log a finished fit that nothing has logged as it ran, in a new folder that is named as Lightning's are."""
    from torch.utils.tensorboard import SummaryWriter

    require_writable(Path(log_dir), "logs")
    folders = (Path(log_dir, f"version_{k}") for k in itertools.count())
    record = estimate.record
    history = record.history
    last = int(history["step"].max())
    with SummaryWriter(next(folder for folder in folders if not folder.exists())) as writer:
        for row in history[history["step"] % (last // MOST_POINTS + 1) == 0].itertuples():
            if "chain" in history:
                writer.add_scalar(f"log_likelihood/{row.chain}", row.log_likelihood, row.step)
            # A sampler's ELBO is that of the variational fit which it started from.
            if getattr(row, "chain", 0) == 0:
                writer.add_scalar(ELBO_CHART, getattr(row, "elbo", record.elbo) / record.class_sizes.sum(), row.step)
        if estimate.training is not None:
            for tag, value in details(estimate.training.problem, estimate.training.q, record.class_sizes).items():
                writer.add_scalar(tag, value, last)
        training = {"optimizer": record.settings["method"], "learning_rate": 1.0, "batch_size": record.n_subjects}
        write_summary(writer, estimate, training, validation)


def write_summary(
    writer: "SummaryWriter", estimate: Estimate, training: dict[str, Any], validation: Data | Stream | None
) -> None:
    """Log a fit's restarts, its weight functions, and its settings and those of its `training` with its figures."""
    record = estimate.record
    step = int(record.history["step"].max()) if len(record.history) else 0
    for number, trace in enumerate(record.restarts):
        for its_step, elbo in enumerate(trace):
            writer.add_scalar(f"restarts/{number}", elbo, its_step)
    picture = weight_picture(estimate)
    if picture is not None:
        writer.add_image("weight_functions", picture, step, dataformats="HWC")
    figures = {"elbo": record.elbo, "converged": record.converged, "steps": len(record.history), **record.diagnostics}
    figures["smallest_class_share"] = record.class_sizes.min() / record.class_sizes.sum()
    if validation is not None:
        total, weight = np.sum([*each_batch(validation, partial(log_density_sums, estimate))], axis=0)
        figures["held_out_log_density"] = total / weight
    settings = record.settings | {"prior": record.settings["prior"]["name"], "subjects": record.n_subjects}
    write_hyperparameters(writer, settings | training, figures, step)


def write_hyperparameters(
    writer: "SummaryWriter", settings: dict[str, Any], figures: Mapping[str, float], step: int
) -> None:
    """Give a run its row in the hparams tab."""
    plain = {key: value if isinstance(value, str | int | float) else str(value) for key, value in settings.items()}
    final = {f"final/{key}": float(value) for key, value in figures.items()}
    writer.add_hparams(plain, final, run_name=".", global_step=step)
    writer.flush()


def weight_picture(estimate: Estimate) -> np.ndarray | None:
    """Return the pixels of a sketch, (height, width, 3). A surface, an image or a volume's middle slice is a map."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    posterior, designs = estimate.posterior, estimate.encoder.designs
    roles = [roles_of(posterior.family, posterior.link)[name] for name in designs]
    panels = [(role, name, k) for role in roles for name in designs[role.name].curves for k in range(role.count)]
    if not (panels := panels[:MOST_PANELS]):
        return None
    n_columns = min(len(panels), 3 if len(panels) <= 9 else 4)
    n_rows = math.ceil(len(panels) / n_columns)
    figure = Figure((3.4 * n_columns, 2.4 * n_rows), layout="constrained")
    for position, (role, name, output) in enumerate(panels, start=1):
        design, term = designs[role.name], designs[role.name].functions[name]
        ax, (first, *others) = figure.add_subplot(n_rows, n_columns, position), term.mesh().values()
        mesh = np.meshgrid(first, *others[:1], *(np.median(axis) for axis in others[1:]), indexing="ij")
        contrasts = design.function_contrasts(term, np.column_stack([axis.ravel() for axis in mesh]))
        mean, sd, _ = posterior.marginals(role, contrasts, np.eye(role.count)[[output]])
        t, values = (others[0], mean.reshape(len(first), -1).T) if others else (first, np.c_[mean, sd])
        t, values = broken(t, values, term.holes)
        if others:
            limit = np.abs(mean).max()
            figure.colorbar(ax.pcolormesh(t, first, values.T, cmap="RdBu_r", vmin=-limit, vmax=limit))
        else:
            mean, sd = values.T
            ax.axhline(0, color="0.5", linewidth=0.8)
            ax.fill_between(t, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.2)
            ax.plot(t, mean)
        title = [name + role.wording.suffix, *term.by_levels[:1], f"class {role.classes[output]}"]
        ax.set_title(", ".join(title), parse_math=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
