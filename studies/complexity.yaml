name: complexity
description: Parameters, FLOPs and running time of the networks and of SW-OMP with MO-HB and PCA-HB, in TDD at Q = 4.
system: {duplex: tdd, pilots: 4}
grid:
  network.name: [paper, two-phase, tanh-quantizer, structured]
baselines:
  - {csi: sw-omp, precoder: mo}
  - {csi: sw-omp, precoder: pca}
  - {csi: delay-angle, pilots: designed, precoder: pca}
  - {csi: delay-angle, pilots: designed, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores: full-size networks, untrained, since their cost does not depend on their weights
    data: {train: 1024, validation: 256, test: 512}
    training.epochs: 0
