"""What a figure shows, read back from matplotlib."""

from itertools import combinations

from matplotlib.backends.backend_agg import FigureCanvasAgg

from pipeline.report.page import sections_of

DPI = 150


def plots_of(subject):
    return {plot.name: plot for section in sections_of(subject) for plot in section.plots}


def legend_of(figure):
    (legend,) = figure.legends
    return [text.get_text() for text in legend.get_texts()]


def series_in(axes):
    """Return a panel's lines by their labels."""
    lines = {line.get_label(): line for line in axes.lines}
    lines |= {container.get_label(): container.lines[0] for container in axes.containers}
    return {label: line for label, line in lines.items() if not label.startswith("_")}


def labels_of(figure):
    labels = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for axes in figure.axes:
        labels += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
        for axis in (axes.xaxis, axes.yaxis):
            labels += [label for tick in axis._update_ticks() for label in (tick.label1, tick.label2)]
    return [label for label in labels if label.get_visible() and label.get_text()]


def flaws_of(figure):
    """Return each label that is cut off, each pair that overlaps, and each panel without room or without ticks."""
    figure.set_dpi(DPI)
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw_without_rendering()
    boxes = [(label.get_text(), label.get_window_extent(renderer).padded(-0.5)) for label in labels_of(figure)]
    flaws = [("cut off", text) for text, box in boxes if figure.bbox.count_contains(box.corners()) < 4]
    flaws += [
        ("overlap", one, other) for (one, ours), (other, theirs) in combinations(boxes, 2) if ours.overlaps(theirs)
    ]
    for axes in (axes for axes in figure.axes if axes.get_label() != "<colorbar>"):
        if min(axes.bbox.size) < 0.25 * DPI or len(axes.get_xticks()) < 2:
            flaws.append(("panel", axes.get_title(), axes.get_xlabel()))
    return flaws
