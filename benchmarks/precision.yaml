name: precision
description: Whether bf16 layers train to the same rate as fp32. Where the hardware has no bf16, torch emulates it.
system: {feedback_bits: 32}
data: {train: 7680, validation: 512, test: 2048, fresh: true}
training: {epochs: 2, batch_size: 256, learning_rate: 1e-2, schedule: linear}
grid:
  network: [{name: paper, width: 0.0625}, {name: structured}]
  training.precision: [fp32, bf16]
