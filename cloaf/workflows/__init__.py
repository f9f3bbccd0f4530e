"""What each command does, as a function from files to files. None of them prints.

Two words recur in these modules:

- A row is one person in one frame. Its status is `clean` if it passed the exact test as it came, `fixed` if it passes
  after a change, and `failed` if it does not pass.
- A subject is a pose file together with the body model that its rows are posed on.

A function's module is imported on its first use, so a command pays only for the libraries that it needs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
