"""Levenberg-Marquardt on the phase steps, with the gains solved for at every step."""

import numpy as np

from .model import Model
from .paths import Start
from .window import Window

# A descent ends once its next step promises fewer nats than this, and so many more for each path.
# The noise itself leaves a path about three.
TOLERANCE, PATH_TOLERANCE = 0.5, 0.08
# The gains' prior follows the noise, so misfits can be compared only while that is held. It is
# measured anew once it has fallen by this factor.
NOISE_STEP = 4


def noise_of(model: Model) -> float:
    """The noise variance that the model's misfit shows."""
    window, frames = model.window, len(model.window.frames)
    phases = (frames - 1) * (1 + bool(window.link.subcarriers))
    taken = ((window.plan.parameters + model.start.moving) * model.size + phases) / 2
    return float(window.noise_var(model.misfit, taken))


def descend(window: Window, start: Start, steps: int, aligns: bool) -> Model:
    """The model after at most this many steps. If it `aligns`, the frames' phases take turns."""
    model = Model(window, start)
    for _ in range(2):
        if noise_of(model) < model.start.noise_var / NOISE_STEP:
            model = Model(window, start._replace(noise_var=noise_of(model)))
    damping, aligned, moved = 1e-4, 0.0, True
    for _ in range(steps if model.size else 0):
        if moved and aligns and len(window.frames) > 1:
            before, model = model.misfit, model.aligned()
            aligned = before - model.misfit
        if moved:
            information, gradient = model.normal_equations()
        change = np.linalg.solve(information + damping * np.diag(information.diagonal()), gradient)
        if not change @ gradient + aligned > (TOLERANCE + PATH_TOLERANCE * model.size) * noise_of(
            model
        ):
            break
        start, omegas = model.start, model.start.omegas.copy()
        # The arc tangent leaves small steps alone and bounds wild ones.
        omegas[model.axes] += np.arctan(change).reshape(-1, model.size)
        if noise_of(model) < start.noise_var / NOISE_STEP:
            start = start._replace(noise_var=noise_of(model))
        trial = Model(window, start._replace(omegas=omegas))
        moved = trial.misfit < model.misfit
        model, damping = (trial, damping / 5) if moved else (model, max(10 * damping, 0.05))
    model.start = model.start._replace(noise_var=noise_of(model))
    return model
