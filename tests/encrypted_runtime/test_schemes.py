import numpy as np
import pytest

from encrypted_runtime.crypto.parameters import NOISE_STD, parameter_sets
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.scheme import new_ciphertext
from encrypted_runtime.crypto.secret.key import SecretKey

WIDEST = {(p.scheme, p.prime_bits): p for s in ("ckks", "bfv") for p in parameter_sets(s)[::-1]}
# The most modulus bits for 128-bit security: the current security guidelines, ternary keys.
STANDARD = {1024: 26, 2048: 53, 4096: 106, 8192: 214}


def read(key, ciphertext, positions):
    return key.scheme.reader(np.array(positions), key.encrypt_zero())(key.decrypt(ciphertext))


@pytest.mark.parametrize("parameters", WIDEST.values(), ids=str)
def test_every_coefficient_comes_back_within_the_noise_model(parameters):
    assert sum(parameters.prime_bits) <= STANDARD[parameters.ring_degree]
    key, degree = SecretKey(open_scheme(parameters)), parameters.ring_degree
    assert key.scheme.modulus / 2 >= parameters.capacity
    message = np.rint(np.random.default_rng(0).uniform(-1, 1, degree) * parameters.largest_factor)
    ciphertext = key.scheme.from_bytes(key.encrypt_to_bytes(message))
    for positions in ([0, 5, degree - 1], range(degree)):
        error = read(key, ciphertext, positions) - message[positions]
        assert np.abs(error).max() <= 21 * parameters.noise_std / NOISE_STD + 1.1


def test_fresh_noise_has_the_assumed_spread():
    key = SecretKey(open_scheme(WIDEST["ckks", (53,)]))
    noise = [read(key, key.encrypt_zero(), range(2048)) for _ in range(16)]
    assert np.std(noise) == pytest.approx(NOISE_STD, rel=0.03)


def test_ckks_encodes_the_largest_factors_exactly():
    parameters = WIDEST["ckks", (46, 46, 17)]
    key = SecretKey(open_scheme(parameters))
    reader = key.scheme.reader(np.arange(64), key.encrypt_zero())
    for count in (2, 9, 4096):
        message = np.random.default_rng(count).choice([-1, 1], count) * (2.0**47 - 1)
        assert np.array_equal(reader(key.scheme.encode(message)), np.append(message, [0] * 64)[:64])


def test_the_noise_of_a_bfv_product_fits_its_model():
    parameters = WIDEST["bfv", (46, 46, 17)]
    key, product = SecretKey(open_scheme(parameters)), new_ciphertext()
    key.scheme.ops.multiply(key.encrypt_zero(), key.encrypt_zero(), product)
    spread = np.sqrt(np.mean(read(key, product, range(4096)) ** 2))
    assert 0.5 < spread / parameters.product_std(1) < 1
