"""Sets that state a support and nothing else, and the conic form of any support."""
