name: phase-fdd
description: What do coarse phase shifters cost in FDD, and how much of it does fine-tuning win back?
extends: base/phases
system: {feedback_bits: 40}
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
profiles:
  small:
    system.feedback_bits: 32
    stages.from-scratch.grid.system.phase_bits: [1, 2]
    variants.structured.stages: [{name: from-scratch, from: scratch, grid: {system.phase_bits: [1, 2, 3]}}]
