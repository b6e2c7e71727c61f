name: fdd-bits
description: FDD against the feedback bits B, with Q = 8 and Q = 4 pilots.
grid:
  system.feedback_bits: [1, 3, 5, 8, 16, 24, 32, 48, 64]
  system.pilots: [8, 4]
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: mo}
  - {csi: perfect, precoder: ss}
  - {csi: perfect, precoder: ts}
  - {csi: sw-omp, precoder: ss}
  - {csi: sw-omp, precoder: ts}
  - {csi: sw-omp, precoder: mo}
  - {csi: sw-omp, precoder: pca}
  - {csi: sw-omp, feedback: lloyd-max, precoder: mo}
  - &lloyd-max {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores
    network: {name: structured}
    data: {train: 12800, validation: 1024, test: 4096, fresh: true}
    training: {epochs: 4, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    grid.system.feedback_bits: [1, 3, 5, 8, 16, 32, 64]
    baselines: [*perfect, *lloyd-max, *strong]
