name: phase-fdd
description: What do coarse phase shifters cost in FDD, and how much of it does fine-tuning win back?
extends: base/phases
system: {feedback_bits: 40}
baselines:
  - {csi: perfect, precoder: pca}
  - {name: best}
profiles:
  small:
    system.feedback_bits: 32
    checks: [budget]
