"""The tables that a fit reports."""
