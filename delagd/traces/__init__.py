"""Turns spans, in any order and state of repair, into the table of requests."""
