"""Results as people read them: text for a terminal, and HTML for the daemon's page and for one-file reports."""
