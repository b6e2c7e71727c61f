name: own-network
system: {array: [4, 4], subcarriers: 8, pilots: 4, feedback_bits: 8, snr_db: {min: 0, max: 20}}
data: {train: 6400, validation: 256, test: 1024, calibration: 512, fresh: true}
training: {recipe: faster, epochs: 8, batch_size: 128, learning_rate: auto}
variants: # the answer is about the first
  mine: {network: {name: "shared_mlp.py:SharedMlp", hidden: 256}}
  equivariant: {network: {name: equivariant}}
repeats: 3
evaluate:
  system.snr_db: [0, 5, 10, 15, 20]
baselines:
  - {name: best}
