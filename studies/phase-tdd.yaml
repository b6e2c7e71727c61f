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
    variants.equivariant: null
    variants.tanh-quantizer: {network: {name: tanh-quantizer, width: 0.25}}
