"""The pictures in the docs. Each draws rates or their differences, with their intervals."""

from collections.abc import Iterable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from docs.rebuild.comparisons import FIXED_PATHS, FIXED_SNR, MIXED_PATHS, MIXED_SNR, PATHS, SEARCHED, SNRS, by_width
from docs.rebuild.data import DOCS, Run
from docs.rebuild.tables.common import CHAIN, LEARNED, NETWORKS
from docs.rebuild.tables.paper import BITS, bits
from docs.rebuild.tables.questions import phase_fdd
from pipeline.report.published import CURVES
from pipeline.results.statistics import Estimate

MARKERS = "os^vDP<"
COLOURS = dict(zip(NETWORKS, ("C0", "C1", "C2"), strict=True))
CHAIN_LOOK = {"color": "0.3", "linestyle": ":", "marker": "x", "label": "Classical chain"}
HOLLOW = {"linestyle": "--", "marker": "o", "markerfacecolor": "white"}
FILLED = {"marker": "o"}
LONE = {"linestyle": "none", "marker": "D", "markerfacecolor": "white"}
RATE_LABEL = "Sum rate (bit/s/Hz)"


def _new_axes(xlabel: str, ylabel: str = RATE_LABEL) -> Axes:
    axes = Figure((6, 3.6), layout="constrained").subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    return axes


def _curve(axes: Axes, places: Sequence[float], rates: Iterable[Estimate], label: str, **look: object) -> None:
    """Draw rates with their intervals. The label may be a table's row, whose backticks the legend leaves out."""
    means, intervals = zip(*((rate.mean, rate.ci95) for rate in rates), strict=True)
    axes.errorbar(places, means, intervals, markersize=4, label=label.replace("`", ""), **look)


def _save(axes: Axes, name: str, legend_at: str = "lower right") -> None:
    axes.legend(fontsize="small", loc=legend_at)
    axes.figure.savefig(DOCS / f"{name}.png", dpi=130)


def _draw_feedback_bits() -> None:
    axes = _new_axes("Feedback bits $B$")
    for (method, rates), marker in zip(bits().items(), MARKERS, strict=True):
        if method == "Lloyd-Max chain":  # its one-path form is the fairer opponent
            continue
        dashes = "-" if method in NETWORKS else "--"
        _curve(axes, BITS, rates.values(), linestyle=dashes, marker=marker, label=method)
    published = CURVES["paper network (published)"]
    axes.plot(list(published), list(published.values()), ":x", color="0.4", label="The paper's network (published)")
    axes.set_xscale("log")
    axes.set_xticks(BITS, map(str, BITS))
    axes.minorticks_off()
    _save(axes, "feedback-bits")


def _draw_width() -> None:
    run = Run("width-small")
    axes = _new_axes("Parameters")
    for row, network in LEARNED.items():
        models = by_width(network)
        groups = {row: (list(models.values()), FILLED), f"{row}, layers searched": ([SEARCHED[network]], LONE)}
        for label, (names, look) in groups.items():
            sizes = [run.cost(name, "parameters") for name in names]
            _curve(axes, sizes, map(run.rate, names), color=COLOURS[row], label=label, **look)
        for width, name in models.items():
            point = (run.cost(name, "parameters"), run.rate(name).mean)
            axes.annotate(f"width {width}", point, (0, -28), textcoords="offset points", ha="center", size="small")
    axes.set_xscale("log")
    axes.margins(0.12)
    _save(axes, "width", legend_at="lower left")


def _draw_mix(name: str, tests: dict[str, str], mixed: str, fixed: str) -> None:
    """Draw what each network gains from training on `mixed` and not on `fixed`, side by side in each test."""
    run = Run(f"{name}-small")
    axes = _new_axes("Tested at", "Gain from the mix (bit/s/Hz)")
    axes.axhline(0, color="0.3", linewidth=1)
    for shift, (row, network) in zip((-0.12, 0, 0.12), NETWORKS.items(), strict=True):
        gains = [run.judged((f"{network} {mixed}", test), (f"{network} {fixed}", test)) for test in tests.values()]
        places = [place + shift for place in range(len(tests))]
        _curve(axes, places, gains, color=COLOURS[row], linestyle="none", label=row, **FILLED)
    axes.set_xticks(range(len(tests)), [column.replace("L_p", "$L_p$") for column in tests])
    _save(axes, name, legend_at="upper center")


def _draw_phase_bits() -> None:
    table = phase_fdd()
    (chain,) = CHAIN
    places = range(len(table[chain]))
    axes = _new_axes("Phase shifters")
    for row in LEARNED:
        for stage, look in (("fine-tuned", FILLED), ("rounded", HOLLOW)):
            label = f"{row}, {stage}"
            _curve(axes, places, table[label].values(), color=COLOURS[row], label=label, **look)
    _curve(axes, places, table[chain].values(), **CHAIN_LOOK)
    axes.set_xticks(places, list(table[chain]))
    _save(axes, "phase-bits")


def draw_pictures() -> None:
    """Draw a picture for each of the four questions, and the paper's curve of the feedback bits."""
    _draw_width()
    _draw_mix("paths", PATHS, MIXED_PATHS, FIXED_PATHS)
    _draw_mix("snr-mix", SNRS, MIXED_SNR, FIXED_SNR)
    _draw_phase_bits()
    _draw_feedback_bits()
