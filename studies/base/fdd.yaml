# The baselines of the FDD studies: the paper's opponents, and the strongest classical chain.
extends: base/small
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: mo}
  - {csi: sw-omp, feedback: lloyd-max, precoder: mo}
  - &lloyd-max {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - &one-lloyd-max {csi: sw-omp, feedback: lloyd-max, max_paths: 1, precoder: pca}
  - &best {name: best}
profiles:
  small:
    system.feedback_bits: 32
    baselines: [*perfect, *lloyd-max, *one-lloyd-max, *best]
