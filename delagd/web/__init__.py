"""What the daemon serves: metrics, probes, the page and the API."""
