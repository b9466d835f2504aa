"""From the documents of one known shape to a batch of spans."""
