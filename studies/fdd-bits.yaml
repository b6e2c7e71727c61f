name: fdd-bits
description: What do more feedback bits buy in FDD, with 8 pilots and with 4?
extends: base/fdd-precoders
grid:
  system.feedback_bits: [1, 3, 5, 8, 16, 24, 32, 48, 64]
  system.pilots: [8, 4]
profiles:
  small:
    grid: {system.feedback_bits: [1, 3, 5, 8, 16, 32, 64], system.pilots: [8]}
    repeats: 1
  four-pilots:
    extends: small
    grid: {system.feedback_bits: [32], system.pilots: [8, 4]}
    repeats: 3
  three-seeds: # where the methods lie close
    extends: small
    grid.system.feedback_bits: [16, 32, 64]
    repeats: 3
