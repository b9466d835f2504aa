"""Turns a request table into explained patterns."""
