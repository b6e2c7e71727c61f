"""How the trainings went."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from pipeline.report.elements import Plot, Section, new_axes, with_legend
from pipeline.report.notation import result_label
from pipeline.report.styles import styles_of
from pipeline.results.summary import Result

MAX_CURVES = 8
MAX_PLOTS = 6


def convergence_section(results: list[Result]) -> Section:
    """Return the validation curve of each model's first repeat."""
    styles = styles_of(results)
    trainings = {result_label(result): result.repeats[0].training for result in results}
    curves = [(label, record.history) for label, record in trainings.items() if record and len(record.history) > 1]
    plots: list[Plot] = []
    for start in range(0, len(curves), MAX_CURVES)[:MAX_PLOTS]:
        axes = new_axes("Epoch", "Validation sum rate (bit/s/Hz)")
        handles: dict[str, object] = {}
        for label, history in curves[start : start + MAX_CURVES]:
            epochs, rates, errors = np.array(
                [(item.epoch, item.validation, item.validation_ci95) for item in history]
            ).T
            style = styles[label]
            (handles[label],) = axes.plot(epochs, rates, markevery=max(1, len(epochs) // 10), **style)
            axes.fill_between(epochs, rates - errors, rates + errors, color=style["color"], alpha=0.12, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        plots.append(Plot(f"convergence {len(plots) + 1}", "Bands are 95% intervals.", with_legend(axes, handles)))
    return Section("Convergence", "The first repeat of each model, on validation data like its training data.", plots)
