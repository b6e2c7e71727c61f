"""The classical chain: CSI source, feedback and precoder."""
