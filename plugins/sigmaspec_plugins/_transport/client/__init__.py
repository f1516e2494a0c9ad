"""The instrument's side of the acked source."""
