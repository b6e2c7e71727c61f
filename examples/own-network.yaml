name: own-network
system: {feedback_bits: 8}
data: {train: 20480, validation: 1024, test: 2048}
network: {name: "shared_mlp.py:SharedMlp"}
training: {epochs: 10, batch_size: 256, learning_rate: 1e-2}
search:
  trials: 2
  space:
    network.hidden: {values: [64, 256]}
baselines:
  - {csi: delay-angle, feedback: relative, precoder: pca}
