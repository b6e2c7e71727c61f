name: rich-channels
description: Can the structured network match the classical chain with 8 paths, and with 2 clusters of 10 rays?
system: {feedback_bits: 32}
data: {train: 12800, validation: 1024, test: 4096, fresh: true}
network: {name: structured, taps: 6, paths: 3, background: 2}
training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
grid:
  channel: [{model: sparse, paths: 8}, {model: cluster}]
search:
  trials: 2
  pruner: none
  deterministic: true
  space:
    network.caution: {values: [0.05, 0.2]}
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
  - {csi: sw-omp, feedback: relative, max_paths: 1, precoder: ascent, label: one-path classical}
