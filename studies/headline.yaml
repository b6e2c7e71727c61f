name: headline
description: How do the three networks stand to the best classical chain, in FDD and TDD?
seed: 1
data: {train: 25600, validation: 1024, test: 4096, calibration: 2048, fresh: true}
training: {recipe: faster, epochs: 8, learning_rate: auto}
variants:
  equivariant: {network: {name: equivariant}}
  structured:
    network: {name: structured, caution: 0.05}
    training: {recipe: paper, epochs: 1, batch_size: 256, learning_rate: auto, schedule: linear}
    stages: [{name: untrained, from: scratch, set: {training.epochs: 0}}]
  aligned paper: {network: {name: paper, width: 0.25, c1: 32, c2: 32, align: true}}
grid:
  system: [{feedback_bits: 32}, {duplex: tdd, pilots: 2}]
repeats: 3
margin: 0.1
checks: [budget]
baselines:
  - {name: best}
  - {csi: perfect, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: nr-type1, label: NR Type I}
  - {csi: delay-angle, pilots: designed, feedback: nr-etype2, label: NR eType II}
