"""Closed loops inside other simulators: `hcipy`, `oopao`, `soapy` and `specula`."""
