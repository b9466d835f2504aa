"""What `discover` and `check --connect` find out about a source."""
