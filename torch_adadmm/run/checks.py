"""Refuses combinations that cannot work, before any worker starts."""

from torch_adadmm.curvature.metrics import METRICS
from torch_adadmm.errors import InputError
from torch_adadmm.local_solvers import SOLVERS
from torch_adadmm.losses import LOSSES, make_loss
from torch_adadmm.penalties import PENALTIES
from torch_adadmm.run.settings import Settings, check_choice
from torch_adadmm.transport.devices import check_devices


def check_settings(settings: Settings) -> None:
    problem, admm = settings.problem, settings.admm
    check_choice("problem.loss", problem.loss, *LOSSES)
    check_choice("problem.penalty", problem.penalty, *PENALTIES)
    check_choice("admm.metric", admm.metric, "auto", *METRICS)
    loss, dual = make_loss(problem.loss, problem), problem.split == "features"
    penalty = PENALTIES[problem.penalty]
    penalty.check(*(getattr(problem, key) for key in penalty.settings))
    least = loss.curvature_range[0]
    pca, theory = not loss.supervised, "theory" in (admm.rho, admm.gamma)
    needs_quadratic = settings.solver.name in SOLVERS and SOLVERS[settings.solver.name].needs_quadratic
    refusals = {
        f"solver=closed_form needs a quadratic loss, and the {problem.loss} loss is not. Use solver=lbfgs.": (
            needs_quadratic and not loss.quadratic
        ),
        "Sparse PCA is not convex, so it has no dual to split by features. Use problem.split=rows.": pca and dual,
        f"The {problem.loss} loss is not convex, so it has no dual to split by features. Use problem.split=rows.": (
            dual and not loss.convex
        ),
        "Sparse PCA has negative curvature, which makes no metric. Use admm.metric=identity.": (
            pca and admm.metric not in ("auto", "identity")
        ),
        "Sparse PCA's unit ball does not go with problem.lower or problem.upper. Use problem.nonnegative.": (
            pca and bool(problem.lower or problem.upper)
        ),
        "Sparse PCA has no held-out loss to choose alpha by. Give problem.alpha a number.": pca
        and problem.alpha == "cv",
        "problem.alpha=cv and problem.class_weight need problem.split=rows.": (
            dual and (problem.alpha == "cv" or bool(problem.class_weight))
        ),
        f"problem.class_weight is for classifiers, and the {problem.loss} loss is not one. Leave it out.": (
            bool(problem.class_weight) and not loss.classifies
        ),
        "problem.nonzeros needs a target, and problem.split=rows.": problem.nonzeros is not None and (dual or pca),
        "problem.components is for problem=sparse_pca. Leave it out.": not pca and problem.components > 1,
        "The dual's local problems are not quadratic, so they have no closed form. Use solver=lbfgs.": (
            dual and needs_quadratic
        ),
        "Groups would straddle the workers of problem.split=features. Use problem.split=rows.": (
            dual and bool(problem.groups)
        ),
        f"problem.split=features needs a convex term for each column, and the {problem.penalty} penalty has none. "
        "Use problem.split=rows.": dual and not (penalty.separable and penalty.convex),
        f"Sparse PCA does not go with the {problem.penalty} penalty, which is not convex. Leave problem.penalty out.": (
            pca and not penalty.convex
        ),
        "problem.split=features solves the dual, which needs every column penalised. Use problem.split=rows.": (
            dual and (problem.alpha == 0 or 0 in problem.penalty_factors)
        ),
        "The theorems need fᵢ with Lipschitz gradients, which the dual's are not. Give admm.rho and gamma numbers.": (
            theory and dual
        ),
        f"The theorems need a Lipschitz gradient, which the {problem.loss} loss lacks. Give admm.rho a number.": (
            theory and not loss.lipschitz
        ),
        f"Theorem 2 needs strongly convex fᵢ, and the {problem.loss} loss gives none. Give admm.rho a number.": (
            admm.rho == "theory" and admm.scheme == "master_dual" and least <= 0
        ),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)
    check_devices(settings.device, settings.workers, settings.backend, rank0_works=not settings.first_rank)
