"""The two ways in which `delagd analyze` comes to an answer: from files, or from the configured source."""
