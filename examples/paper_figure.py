"""A camera-ready figure of rate against SNR, from a study that tested at several SNRs.

python examples/paper_figure.py runs/NAME rate.pdf [METHOD ...]
"""

import sys

import matplotlib

import hbf

folder, file, *methods = sys.argv[1:]
study = hbf.load_study(folder)
methods = methods or study.methods
for rival in methods[1:]:
    print(study.compare(methods[0], rival).round(2).to_string(index=False))

# Times, as in an IEEE paper, and TrueType in the PDF, since journals refuse Type 3 fonts.
matplotlib.rcParams.update({"font.family": "STIXGeneral", "mathtext.fontset": "stix", "pdf.fonttype": 42})

# Each method's model that is best on validation data, by the results' column `name`.
means = study.results.groupby(["method", "name"]).validation_rate.mean()
models = [means[method].idxmax() if method in means else method for method in methods]
figure = study.figure("rate-system-snr-db", methods=models)
print(figure.get_label())  # the report's caption

figure.legends[0].remove()
axes = figure.axes[0]
axes.legend(axes.get_legend_handles_labels()[0], methods, loc="upper left", fontsize=8, frameon=False)
axes.set_xlabel("SNR (dB)")
figure.set_size_inches(3.48, 2.5)  # one column
figure.savefig(file)
