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
  - &one-lloyd-max {csi: sw-omp, feedback: lloyd-max, max_paths: 1, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
profiles:
  small: &small # for 2 cores
    seed: 1
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 8}
    grid.network:
      - {name: paper, width: 0.25, c1: 32, c2: 32, align: true, label: aligned paper}
      - {name: equivariant}
    grid.system.feedback_bits: [1, 3, 5, 8, 16, 32, 64]
    grid.system.pilots: [8]
    stages:
      - name: reference
        from: scratch
        set:
          network: {name: structured}
          training: {epochs: 1, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    baselines: [*perfect, *lloyd-max, *one-lloyd-max, *strong]
  four-pilots:
    <<: *small
    grid.system.feedback_bits: [32]
    grid.system.pilots: [8, 4]
    repeats: 3
  three-seeds: # where the methods lie close
    <<: *small
    grid.system.feedback_bits: [16, 32, 64]
    repeats: 3
