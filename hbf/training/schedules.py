"""What changes over a run, as functions of the step, which counts from 0."""

from hbf.settings.training import Training

RAMP_EXPONENT = 3
"""Interference starts some 20 dB over the noise, so its weight must stay tiny for long. Tuned on the paper network."""


def learning_rate(settings: Training, step: int, steps: int) -> float:
    """Return the schedule's learning rate at `step` of `steps`, times min(1, (step + 1) / (warmup steps))."""
    progress = step / steps
    if settings.schedule == "linear":
        scale = max(0.0, 1 - progress)
    elif settings.schedule == "step":
        scale = settings.decay ** sum(progress >= point for point in settings.decay_at)
    else:
        scale = 1.0
    if step + 1 < settings.warmup * steps:
        scale *= (step + 1) / (settings.warmup * steps)
    return settings.fixed_rate * scale


def interference_weight(settings: Training, step: int, steps: int) -> float:
    """Return min(1, step / (interference_ramp steps))^3, the weight of interference in the loss."""
    ramp_steps = settings.interference_ramp * steps
    return (step / ramp_steps) ** RAMP_EXPONENT if step < ramp_steps else 1.0
