"""Rules that need the law of one scalar: moment problems on an interval."""
