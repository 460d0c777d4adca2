"""Rules that use a shape about a mode: unimodal and monotone laws."""
