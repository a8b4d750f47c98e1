"""Pure JAX kernels: arrays in, arrays out. Callers switch on 64-bit mode."""
