name: snr-mix
description: Should a network be trained on a mix of SNRs, or on one?
extends: base/fdd
grid:
  system.snr_db: [0, 10, 20, {min: -10, max: 20}]
evaluate:
  system.snr_db: [-10, 0, 10, 20]
profiles:
  small:
    grid.system.snr_db: [10, {min: -10, max: 20}]
    repeats: {min: 3, max: 5, ci95: 0.3}
    checks: [budget]
