# For channels of many rays: the baselines of the FDD studies, at B = 40.
extends: base/fdd
system: {feedback_bits: 40}
profiles:
  small:
    system.feedback_bits: 40
