name: large-array
description: FDD against B with 16 x 16 antennas.
system: {array: [16, 16]}
grid:
  system.feedback_bits: [8, 16, 24, 32, 48, 64]
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: mo}
  - {csi: sw-omp, feedback: lloyd-max, precoder: mo}
  - &lloyd-max {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores
    network: {name: structured}
    data: {train: 12800, validation: 1024, test: 2048, fresh: true}
    training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    grid.system.feedback_bits: [16, 32]
    baselines: [*perfect, *lloyd-max, *strong]
