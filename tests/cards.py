"""Devices that stand in for GPUs."""

from epijax.kernels import devices
from epijax.kernels.cuda.cards import cards_of
from epijax.kernels.cuda.emulated import emulated_cards


def emulated_device(driver=None, required=True):
    """With a `driver`, a card of its own, which a test may break."""
    card = (emulated_cards() if driver is None else cards_of(driver, emulated=True))[0]
    return devices.host_device()._replace(backend="emulated", fewest=1, card=card, required=required)


def xla_as_on_a_gpu(**blocks):
    return devices.host_device()._replace(backend="xla", blocks=devices.GPU_BLOCKS._replace(**blocks))
