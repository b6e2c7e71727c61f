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
    network: {name: structured, taps: 6, paths: 3, background: 2, caution: 0.2}
    data: {train: 12800, validation: 1024, test: 4096, fresh: true}
    training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    repeats: 3
    grid.channel.paths: [2, 8, {min: 1, max: 8}]
    evaluate.channel.paths: [1, 2, 4, 8]
    baselines: [*perfect, *lloyd-max, *one-lloyd-max, *strong]
