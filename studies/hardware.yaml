name: hardware
description: What do sub-arrays and a third RF chain cost or buy, in energy efficiency and in rate?
system: {duplex: tdd, pilots: 2}
metric:
  name: energy.py:efficiency
  parameters: {chain_watts: 0.3, shifter_watts: 0.02, other_watts: 1} # round figures: put in your own
  label: energy efficiency
  unit: bit/s/Hz/W
network: {name: paper}
grid:
  system.connection: [full, subarray]
  system.rf_chains: [2, 3]
repeats: 3
baselines: [{name: best}]
profiles:
  small: # for 2 cores
    seed: 1
    system.array: [6, 4]
    system.subcarriers: 8
    network: {name: paper, width: 0.25, c1: 32, c2: 32, align: true, label: aligned paper}
    data: {train: 25600, validation: 1024, test: 2048, calibration: 1024, fresh: true}
    training: {recipe: fast, epochs: 4}
