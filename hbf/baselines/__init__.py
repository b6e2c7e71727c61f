"""Classical methods, composed as CSI source x feedback x precoder."""
