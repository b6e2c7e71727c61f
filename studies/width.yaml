name: width
description: How wide should a network and each of its layers be?
extends: base/small
grid:
  network.width: [0.0625, 0.125, 0.25, 0.5, 1]
search:
  trials: 8
  grace_epochs: 10
  space:
    training.learning_rate: {min: 1e-4, max: 1e-2, log: true}
profiles:
  small: # each network at three widths
    system.feedback_bits: 32
    grid.network.width: [0.0625, 0.25, 1]
    search: null
    focus: equivariant
    checks: [budget]
    baselines: [{name: best}]
  layers: # and with the widths of its layers searched
    extends: small
    repeats: 4 # a search's winning seed is not counted
    variants.searched paper:
      network: {name: paper, c1: 8, c2: 8, align: true}
      grid: {}
      search:
        <<: &search {trials: 8, grace_epochs: 3, objective: [mean, parameters], sampler: qmc, deterministic: true}
        space:
          network.user1: &units {min: 32, max: 512, log: true}
          network.user2: *units
          network.joint1: *units
          network.joint2: *units
          network.joint3: *units
    variants.searched equivariant:
      network: {name: equivariant}
      grid: {}
      search:
        <<: *search
        space:
          network.hidden: {min: 8, max: 256, log: true}
          network.station: {min: 2, max: 64, log: true}
  structured: # the same question for the structured network, on 2 cores
    network: {name: structured}
    data: {train: 12800, validation: 1024, test: 4096, fresh: true}
    training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    repeats: 3
    grid.network.width: [0.125, 0.5, 2]
    search: null
