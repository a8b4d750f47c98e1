"""Find short strings among a few known labels, by comparing them eight bytes at a time."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxapc_kernels.tuning import ONE_WIDE_THREAD, Tuned


@partial(Tuned, compiler_options=ONE_WIDE_THREAD)
def label_codes(offsets: Array, text: Array, labels: Array, lengths: Array) -> Array:
    """Return the place of each string among the labels, or -1.

    `offsets` are (rows + 1,) int32, in bytes of `text`. That is uint64, as are the zero-padded (count, words) `labels`.
    """
    starts, sizes = offsets[:-1], offsets[1:] - offsets[:-1]
    shift = (8 * (starts & 7)).astype(jnp.uint64)
    around = [text.at[(starts >> 3) + i].get(mode="clip") for i in range(labels.shape[1] + 1)]
    words = []
    for i in range(labels.shape[1]):  # a shift by all 64 bits gives 0
        beyond = ~jnp.uint64(0) << (8 * jnp.clip(sizes - 8 * i, 0, 8)).astype(jnp.uint64)
        words.append((around[i] >> shift | around[i + 1] << (64 - shift)) & ~beyond)
    codes = jnp.full(len(starts), -1, jnp.int32)
    for k in range(len(labels)):
        same = sizes == lengths[k]
        for i, word in enumerate(words):
            same &= word == labels[k, i]
        codes = jnp.where(same, k, codes)
    return codes.astype(jnp.int8)
