"""One result a file: when it applies, whether it is exact, and its counterpart."""
