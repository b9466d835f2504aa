"""Tables in CSV: a request a row, or a span a row."""
