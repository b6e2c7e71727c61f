name: paths
description: Should a network be trained on a mix of path counts, or on L_p = 2?
extends: base/fdd
grid:
  channel.paths: [2, {min: 1, max: 8}]
evaluate:
  channel.paths: [1, 2, 3, 4, 5, 6, 7, 8]
profiles:
  small:
    evaluate.channel.paths: [1, 2, 4, 8]
    repeats: {min: 3, max: 5, ci95: 0.3}
    checks: [budget]
