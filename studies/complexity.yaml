name: complexity
description: What do the networks and the chains cost in parameters, FLOPs and time, in TDD at Q = 4?
system: {duplex: tdd, pilots: 4}
grid:
  network:
    - {name: paper}
    - {name: paper, width: 0.25, c1: 32, c2: 32, align: true, label: aligned paper}
    - {name: equivariant}
    - {name: structured}
    - {name: two-phase}
    - {name: tanh-quantizer}
baselines:
  - {csi: sw-omp, precoder: mo}
  - {csi: sw-omp, precoder: pca}
  - {csi: delay-angle, pilots: designed, precoder: pca}
  - {csi: delay-angle, pilots: designed, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores: untrained, since a network's cost does not depend on its weights
    data: {train: 1024, validation: 256, test: 2048}
    training.epochs: 0
