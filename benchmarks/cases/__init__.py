"""One benchmark a module. Each defines ``CASES``, a list of `Case`, or a ``report()``."""
