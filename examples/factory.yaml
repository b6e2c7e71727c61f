# First import the ray-traced paths into examples/factory; docs/own-data.md has the command.
name: factory
description: Train on synthetic channels, test in a ray-traced factory, then fine-tune there.
system: {feedback_bits: 32}
data: {train: 12800, validation: 1024, test: 4096, fresh: true}
network: {name: structured, taps: 4, paths: 3, caution: 0.1}
training: {epochs: 4, batch_size: 256, learning_rate: 1e-2, schedule: linear}
stages:
  - name: fine-tuned
    set: {channel: &factory {model: file, path: factory}}
evaluate:
  channel: [*factory]
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
  - {csi: sw-omp, feedback: relative, max_paths: 1, precoder: ascent, label: one-path classical}
