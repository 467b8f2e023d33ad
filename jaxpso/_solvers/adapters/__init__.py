"""Users' own algorithms, and other libraries', as searches.

Start with `algorithm`, the public base class, and `search`, which drives one and checks what it
returns. `evosax` is such an algorithm. An `external` solver has its own loop, and so has its own
stepper.
"""
