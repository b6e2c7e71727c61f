name: large-array
description: What do more feedback bits buy with 16 x 16 antennas?
extends: base/fdd
system: {array: [16, 16]}
grid:
  system.feedback_bits: [8, 16, 24, 32, 48, 64]
profiles:
  small:
    grid.system.feedback_bits: [32]
