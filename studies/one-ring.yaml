name: one-ring
description: One-ring channels against the number of rays, at B = 40.
system: {feedback_bits: 40}
channel: {model: one-ring}
grid:
  channel.rays: [1, 10, 20, 40, 60, 80, 100]
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: mo}
  - {csi: sw-omp, feedback: lloyd-max, precoder: mo}
  - &lloyd-max {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - &one-lloyd-max {csi: sw-omp, feedback: lloyd-max, max_paths: 1, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
  - &one-path {csi: sw-omp, feedback: relative, max_paths: 1, precoder: ascent, label: one-path classical}
profiles:
  small: # for 2 cores
    seed: 1
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 8}
    grid.network:
      - {name: paper, width: 0.25, c1: 32, c2: 32, align: true, label: aligned paper}
      - {name: equivariant}
    grid.channel.rays: [100]
    repeats: 3
    stages:
      - name: reference
        from: scratch
        set:
          network: {name: structured, taps: 6, paths: 3, background: 2, caution: 0.2, label: structured}
          training: {epochs: 1, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    baselines: [*perfect, *lloyd-max, *one-lloyd-max, *strong, *one-path]
