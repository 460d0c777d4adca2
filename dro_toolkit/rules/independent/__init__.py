"""Rules that use independence, past the size of enumeration."""
