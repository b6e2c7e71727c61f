name: phase-tdd
description: What do coarse phase shifters cost in TDD at Q = 4, against the tanh rival?
extends: base/phases
system: {duplex: tdd, pilots: 4}
grid:
  network: [{name: paper}, {name: tanh-quantizer}]
baselines:
  - {csi: perfect, precoder: pca}
  - {name: best}
profiles:
  small:
    grid: {}
    stages: [{name: fine-tuned, grid: {system.phase_bits: [1, 3]}, set: {training.epochs: 2}}]
    variants.equivariant: null
    variants.tanh-quantizer: {network: {name: tanh-quantizer, width: 0.25}}
