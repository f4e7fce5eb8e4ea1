"""Devices that stand in for GPUs."""

from collections import Counter

from epijax.kernels import devices
from epijax.kernels.cuda.cards import cards_of
from epijax.kernels.cuda.emulated import EmulatedDriver, emulated_cards


def emulated_device(driver=None, required=True):
    """With a `driver`, a card of its own, which a test may break."""
    card = (emulated_cards() if driver is None else cards_of(driver, emulated=True))[0]
    return devices.host_device()._replace(backend="emulated", fewest=1, card=card, required=required)


def xla_as_on_a_gpu(**blocks):
    return devices.host_device()._replace(backend="xla", blocks=devices.GPU_BLOCKS._replace(**blocks))


class Counting(EmulatedDriver):
    """It counts its calls, and the bytes that it sends to the host."""

    def __init__(self, **options):
        super().__init__(**options)
        self.counts, self.most_blocks, self.fetched = Counter(), 0, 0

    def __getattribute__(self, name):
        if name.startswith("cu"):
            self.counts[name] += 1
        return super().__getattribute__(name)

    def cuLaunchKernel(self, function, blocks, *more):
        self.most_blocks = max(self.most_blocks, blocks)
        return super().cuLaunchKernel(function, blocks, *more)

    def cuMemcpyDtoHAsync(self, target, source, size, stream):
        self.fetched += size
        return super().cuMemcpyDtoHAsync(target, source, size, stream)


def use_cards(monkeypatch, driver, asked=None):
    """JAX seems to see the driver's cards, and they are taken for NVIDIA's."""
    cards, seen_by_jax = cards_of(driver, emulated=True), devices._seen_by_jax
    gpus = [type("Gpu", (), {"local_hardware_id": card.ordinal})() for card in cards]
    monkeypatch.setenv("EPIJAX_BACKEND", asked or "")
    monkeypatch.setattr(devices, "nvidia_cards", lambda: cards)
    monkeypatch.setattr(devices, "_seen_by_jax", lambda backend: seen_by_jax(backend) if backend == "cpu" else gpus)
    return cards
