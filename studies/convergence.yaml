name: convergence
description: How does the FDD network's validation rate rise with the epochs, for several B?
extends: base/small
training: {patience: null}
grid:
  system.feedback_bits: [8, 16, 32, 64]
profiles:
  small:
    grid.system.feedback_bits: [8, 32]
    repeats: 1
