name: phase-tdd
description: What do coarse phase shifters cost in TDD at Q = 4, against the tanh rival?
extends: base/phases
system: {duplex: tdd, pilots: 4}
grid:
  network: [{name: paper}, {name: tanh-quantizer}]
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: delay-angle, pilots: designed, precoder: ascent, label: strong classical}
profiles:
  small:
    grid: {}
    variants.tanh-quantizer: {network: {name: tanh-quantizer, width: 0.25}}
