"""For the interpreters that tests start. Collecting garbage takes a third of importing torch."""

import gc

gc.set_threshold(100_000)
