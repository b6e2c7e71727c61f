name: ablation
description: What does each part of the fast recipe add to the paper's network?
seed: 1
system: {feedback_bits: 32}
data: {train: 25600, validation: 1024, test: 2048, fresh: true}
network: {name: paper, width: 0.25, c1: 32, c2: 32, align: true}
training: {recipe: fast, epochs: 4}
repeats: 3
stages:
  - {name: no-ramp, from: scratch, set: {training.interference_ramp: 0}}
  - {name: no-muon, from: scratch, set: {training.optimizer: adam}}
  - {name: slow-pilots, from: scratch, set: {training.pilot_rate_factor: 1}}
  - {name: slow-norms, from: scratch, set: {training.norm_rate_factor: 1}}
  - {name: no-warmup-or-clip, from: scratch, set: {training.warmup: 0, training.clip: null}}
  - name: none
    from: scratch
    set: {training: {recipe: paper, epochs: 4, batch_size: 256, learning_rate: 3e-3, schedule: linear}}
profiles:
  variants: # the two departures from the paper's network, one at a time
    repeats: 1
    grid:
      system: [{feedback_bits: 32}, {duplex: tdd, pilots: 2}]
    stages:
      - {name: no-align, from: scratch, set: {network.align: false}}
      - {name: full-width, from: scratch, set: {network: {name: paper, width: 1, c1: 256, c2: 512, align: true}}}
