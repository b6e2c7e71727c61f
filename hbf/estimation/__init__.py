"""From received pilots to channel estimates, and the pilots that suit them."""
