name: large-array
description: FDD against B with 16 x 16 antennas.
system: {array: [16, 16]}
grid:
  system.feedback_bits: [8, 16, 24, 32, 48, 64]
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: mo}
  - {csi: sw-omp, feedback: lloyd-max, precoder: mo}
  - {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: pca, digital: wmmse, label: strong classical}
profiles:
  small: # for 2 cores
    network: {name: structured}
    data: {train: 7680, validation: 512, test: 1024, calibration: 2048, fresh: true}
    training: {epochs: 2, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    grid.system.feedback_bits: [16, 32]
    baselines: [*perfect, {csi: sw-omp, feedback: lloyd-max, precoder: pca, grid: 64}, *strong]
