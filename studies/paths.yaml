name: paths
description: A model trained at L_p = 2 and one trained on L_p uniform from 1 to 8, each tested at every L_p.
grid:
  channel.paths: [2, {min: 1, max: 8}]
evaluate:
  channel.paths: [1, 2, 3, 4, 5, 6, 7, 8]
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
    system.feedback_bits: 32
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 8}
    grid.network:
      - {name: paper, width: 0.25, c1: 32, c2: 32, align: true, label: aligned paper}
      - {name: equivariant}
    repeats: 3
    evaluate.channel.paths: [1, 2, 4, 8]
    stages:
      - name: reference
        from: scratch
        set:
          network: {name: structured, taps: 6, paths: 3, background: 2, caution: 0.2, label: structured}
          training: {epochs: 1, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    baselines: [*perfect, *lloyd-max, *one-lloyd-max, *strong]
