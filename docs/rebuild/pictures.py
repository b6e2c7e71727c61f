"""The pictures in the docs."""

from matplotlib.figure import Figure

from docs.rebuild.data import DOCS
from docs.rebuild.tables.common import NETWORKS
from docs.rebuild.tables.paper import BITS, bits
from pipeline.report.published import CURVES

MARKERS = "os^vDP<"


def draw_pictures() -> None:
    """Draw the sum rate against the feedback bits."""
    figure = Figure((6, 3.8), layout="constrained")
    axes = figure.subplots()
    for (method, cells), marker in zip(bits().items(), MARKERS, strict=True):
        if method == "Lloyd-Max chain":  # its one-path form is the fairer opponent
            continue
        means = [rate.mean for rate in cells.values()]
        intervals = [rate.ci95 for rate in cells.values()]
        dashes = "-" if method in NETWORKS else "--"
        axes.errorbar(BITS, means, intervals, linestyle=dashes, marker=marker, markersize=4, label=method.strip("`"))
    published = CURVES["paper network (published)"]
    axes.plot(list(published), list(published.values()), ":x", color="0.4", label="The paper's network (published)")
    axes.set(xscale="log", xlabel="Feedback bits $B$", ylabel="Sum rate (bit/s/Hz)")
    axes.set_xticks(BITS, map(str, BITS))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="lower right")
    figure.savefig(DOCS / "feedback-bits.png", dpi=130)
