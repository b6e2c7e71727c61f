# The FDD baselines, with every precoder that the paper compares.
extends: base/fdd
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: mo}
  - {csi: perfect, precoder: ss}
  - {csi: perfect, precoder: ts}
  - {csi: sw-omp, precoder: ss}
  - {csi: sw-omp, precoder: ts}
  - {csi: sw-omp, precoder: mo}
  - {csi: sw-omp, precoder: pca}
  - {csi: sw-omp, feedback: lloyd-max, precoder: mo}
  - {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - {csi: sw-omp, feedback: lloyd-max, max_paths: 1, precoder: pca}
  - {name: best}
