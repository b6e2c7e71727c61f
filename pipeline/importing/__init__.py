"""`hbf import`: other tools' channels to shards."""
