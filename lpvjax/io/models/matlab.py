"""A model as a .mat file. The lines that use it are in docs/export.md."""

import io

import numpy as np

from lpvjax.errors import warn
from lpvjax.io.models.equations import has_own_basis, products_of
from lpvjax.models.lpvss import LPVSS, matrices


def mat_bytes(model: LPVSS) -> bytes:
    import scipy.io

    model = model._with_delay_states().innovation_form()._undelayed()
    if has_own_basis(model):
        held = "" if model.p_limits is None else f", held within {model.p_limits.T.tolist()}"
        warn(
            "A .mat file cannot hold your basis function, so the exported model is scheduled by "
            f"its {len(model.A) - 1} values. Compute them from {list(model.p_names)} in MATLAB"
            f"{held}."
        )
        names = [f"basis{term}" for term in range(1, len(model.A))]
        model = model.replace(basis=None, p_names=names, p_range=None)
    variables = {
        name: np.moveaxis(np.asarray(terms, dtype=float), 0, -1)
        for name, terms in matrices(model)._asdict().items()
    }
    variables |= _basis(model)
    for name in ("u_names", "p_names", "y_names"):
        variables[name] = np.array(getattr(model, name), dtype=object).reshape(-1, 1)
    for name in ("noise_covariance", "p_range"):
        value = getattr(model, name)
        variables[name] = np.asarray([] if value is None else value, dtype=float)
    no_limits = np.outer([-np.inf, np.inf], np.ones(model.np))
    variables["p_limits"] = no_limits if model.p_limits is None else np.asarray(model.p_limits)
    file = io.BytesIO()
    scipy.io.savemat(file, variables | {"Ts": model.dt or 1.0})
    return file.getvalue()


def _basis(model: LPVSS) -> dict[str, np.ndarray]:
    """μᵢ = Πⱼ clip((pⱼ − centreᵢⱼ) / scaleᵢⱼ) ^ powersᵢⱼ: one form for every built-in basis."""
    shape = (len(model.A), model.np)
    centre, scale, powers = np.zeros(shape), np.ones(shape), np.zeros(shape)
    functions = products_of(model)
    for term, factors in enumerate(functions.products, start=1):
        for signal, *place in (functions.variables[factor] for factor in factors):
            centre[term, signal], scale[term, signal] = place
            powers[term, signal] += 1
    clip = functions.bounds or (-np.inf, np.inf)
    return {"centre": centre, "scale": scale, "powers": powers, "clip": np.array(clip)}
