"""What the runs and the HTTP handlers of one process share: live settings, the clock and the open history."""
