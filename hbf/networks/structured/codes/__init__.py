"""How a user's paths become a Belief in FDD, through B bits."""
