"""docs/random-stream.md, written out entry by entry with Python's integers."""

import functools
import itertools
import math

import numpy as np
import scipy.linalg

MASK = 2**32 - 1
ROTATIONS = [(10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)]


def threefry(key, counter):
    schedule = [*key, 0x1BD11BDA ^ key[0] ^ key[1] ^ key[2] ^ key[3]]
    x = [(c + k) & MASK for c, k in zip(counter, key, strict=True)]
    for step in range(20):
        for a, by in zip((0, 2), ROTATIONS[step % 8], strict=True):
            x[a] = (x[a] + x[a + 1]) & MASK
            x[a + 1] = ((x[a + 1] << by | x[a + 1] >> (32 - by)) & MASK) ^ x[a]
        x[1], x[3] = x[3], x[1]
        if step % 4 == 3:
            turn = step // 4 + 1
            x = [(x[i] + schedule[(turn + i) % 5] + turn * (i == 3)) & MASK for i in range(4)]
    return x


def words(key, position, group, stream):
    return threefry(key, [position & MASK, position >> 32, group, stream])


def sign(word):
    return -1 if word & 1 else 1


def gaussian(key, t, d, i, j):
    first, second = words(key, j, i // 4, 1)[i % 4 // 2 * 2 :][:2]
    radius = math.sqrt(-2 * math.log((first >> 8 | 1) / 2**24) / t)
    return radius * (math.sin if i % 2 else math.cos)(2 * math.pi * (second >> 8) / 2**24)


def rademacher(key, t, d, i, j):
    return sign(words(key, j, i // 128, 2)[i // 32 % 4] >> i % 32) / math.sqrt(t)


def sparse_sign(key, t, d, i, j, nnz=4):
    bands = np.array_split(np.arange(t), min(nnz, t))
    for number, band in enumerate(bands):
        word = words(key, j, number // 4, 3)[number % 4]
        if band[(word & ~1) * len(band) >> 32] == i:
            return sign(word) / math.sqrt(len(bands))
    return 0.0


def countsketch(key, t, d, i, j):
    return sparse_sign(key, t, d, i, j, nnz=1)


def signed_hadamard(key, row, j):
    return sign(words(key, j // 128, 0, 4)[j // 32 % 4] >> j % 32) * sign((row & j).bit_count())


def srht(key, t, d, i, j):
    bits = (d - 1).bit_length()
    sizes = 2 ** (bits - bits // 2), 2 ** (bits // 2)
    halves = [i % sizes[0], i // sizes[0] % sizes[1]]
    for step in range(10):
        halves[step % 2] ^= words(key, halves[1 - step % 2], step, 5)[0] % sizes[step % 2]
    return signed_hadamard(key, halves[0] + halves[1] * sizes[0], j) / math.sqrt(t)


def fast_jl(key, t, d, i, j):
    bits = (d - 1).bit_length()
    draws = [words(key, i, term, 6) for term in range(max(8, bits))]
    terms = [sign(w[2]) * signed_hadamard(key, (w[0] + (w[1] << 32)) % 2**bits, j) for w in draws]
    return sum(terms) / math.sqrt(t * len(terms))


def tiled(key, t, d, i, j):
    bins = next(
        p for p in itertools.count(1, 2) if 128 * p >= t and all(p % f for f in range(2, p))
    )
    length = next(2**b for b in itertools.count(9) if 2**b >= 16 * bins)
    tile, total = j // 128, 0
    before, after = (words(key, tile, group, 9) for group in (0, 1))
    for m in range(128):
        place = 128 * (tile % length % bins) + m
        if (place + turn(tuple(key), 128 * (tile // length) + place // t)) % t == i:
            total += sign(after[m // 32] >> m % 32) * sign((m & j).bit_count())
    return total * sign(before[j // 32 % 4] >> j % 32) / math.sqrt(128)


def rotation(key, d):
    """The whole matrix, as a product of dense ones."""

    def flips(group, count):
        return np.diag(
            [sign(words(key, j // 128, group, 10)[j // 32 % 4] >> j % 32) for j in range(count)]
        )

    size, half = 2 ** int(math.log2(d)), d // 2
    H = scipy.linalg.hadamard(size) / math.sqrt(size)
    tail = scipy.linalg.block_diag(np.eye(d - size), H @ flips(0, size))
    if size == d:
        return tail
    head = scipy.linalg.block_diag(H @ flips(1, size), np.eye(d - size))
    pairs = np.eye(d)
    for j, flip in enumerate(np.diagonal(flips(2, half))):
        both = [j, j + d - half]
        pairs[np.ix_(both, both)] = np.array([[1, flip], [1, -flip]]) / math.sqrt(2)
    return tail @ head @ pairs


def layerwise(subkeys, t, sides):
    """The whole matrix, for leaves whose sides have these lengths. Subkeys come as their words."""

    def factor(number, length):
        key = [*subkeys[number], 0, 0]
        return np.array(
            [[srht(key, t, 2**32, i, 2**31 + j) for j in range(length)] for i in range(t)]
        )

    blocks = []
    for leaf, lengths in enumerate(sides):
        block, *right = (factor(2 * leaf + side, n) for side, n in enumerate(lengths))
        for B in right:
            block = math.sqrt(t) * scipy.linalg.khatri_rao(block.T, B.T).T
        blocks.append(block)
    return np.hstack(blocks)


@functools.cache
def turn(key, position):
    return words(key, position, 2, 9)[0]
