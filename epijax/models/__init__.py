"""What a model is: the `Model` type, the catalogue, and `load_model`, which reads the `formats`."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["catalogue", "incidence"])[0]
