# A few minutes on 2 cores. docs/search.md measures its sampler and pruner against random search.
name: search
description: Which optimizer, learning rates and width suit a small equivariant network?
system: {array: [4, 4], subcarriers: 8, pilots: 4, feedback_bits: 16}
data: {train: 2048, validation: 512, test: 4096, fresh: true}
network: {name: equivariant}
training: {recipe: fast, epochs: 12, batch_size: 128, interference_ramp: 0.15, precision: fp32}
search:
  trials: 40 # TPE starts with 10 random ones
  grace_epochs: 2 # ASHA compares after 2 and 6 epochs, once the interference ramp has ended
  space:
    training.optimizer: {values: [adam, muon]}
    training.learning_rate: {min: 1e-4, max: 1e-1, log: true}
    training.pilot_rate_factor: {min: 1, max: 100, log: true}
    network.width: {min: 0.125, max: 1, log: true}
repeats: 4
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
