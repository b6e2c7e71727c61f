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
  - &one-lloyd-max {csi: sw-omp, feedback: lloyd-max, max_paths: 1, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores
    seed: 1
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 8}
    grid.network:
      - {name: paper, width: 0.25, c1: 32, c2: 32, align: true, label: aligned paper}
      - {name: equivariant}
    grid.system.feedback_bits: [32]
    repeats: 3
    stages:
      - name: reference
        from: scratch
        set:
          network: {name: structured}
          training: {epochs: 1, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    baselines: [*perfect, *lloyd-max, *one-lloyd-max, *strong]
