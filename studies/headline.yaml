name: headline
description: How does the structured network, trained and untrained, stand to the classical chains in FDD and TDD?
seed: 1 # so the studies aligned-paper and equivariant have the same test channels
data: {train: 25600, validation: 2048, test: 8192, fresh: true}
network: {name: structured, caution: 0.05}
training: {epochs: 2, batch_size: 256, learning_rate: 1e-2, schedule: linear}
grid:
  system: [{feedback_bits: 32}, {duplex: tdd, pilots: 2}]
repeats: 3
stages:
  - {name: untrained, from: scratch, set: {training.epochs: 0}}
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: nr-type1, label: NR Type I}
  - {csi: delay-angle, pilots: designed, feedback: nr-etype2, label: NR eType II}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
  - {csi: delay-angle, pilots: designed, precoder: ascent, label: strong classical without feedback}
