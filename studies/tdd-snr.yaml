name: tdd-snr
description: How does a TDD network with 2 pilots do at other SNRs than its own, against the two-phase rival?
extends: base/small
system: {duplex: tdd, pilots: 2}
grid:
  network: [{name: paper}, {name: two-phase}]
evaluate:
  system.snr_db: [-10, -5, 0, 5, 10, 15, 20]
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: ss}
  - {csi: perfect, precoder: ts}
  - {csi: perfect, precoder: mo}
  - &sw-omp {csi: sw-omp, precoder: pca}
  - {csi: sw-omp, precoder: ss}
  - {csi: sw-omp, precoder: ts}
  - {csi: sw-omp, precoder: mo}
  - &best {name: best}
profiles:
  small:
    grid: {}
    variants.two-phase: {network: {name: two-phase, width: 0.25}}
    evaluate.system.snr_db: [-10, 0, 10, 20]
    baselines: [*perfect, *sw-omp, *best]
