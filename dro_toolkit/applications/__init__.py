"""Ready tools for particular problems."""
