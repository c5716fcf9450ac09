"""The branches for systems other than Linux, as far as they can be forced."""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress

import numpy as np
import pytest

from encrypted_runtime import create_credentials
from encrypted_runtime.crypto.parameters import Parameters
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.scratch import ScratchFile
from encrypted_runtime.crypto.secret.key import SecretKey
from plants import InputError
from scenarios.sweeps import pools


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    folder = tmp_path / "Zoë 温度"
    folder.mkdir()
    monkeypatch.delattr(os, "memfd_create", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def through_bytes(key, value):
    scheme = key.scheme
    loaded = scheme.from_bytes(key.encrypt_to_bytes(np.array([value])))
    return scheme.reader(np.zeros(1, int), key.encrypt_zero())(key.decrypt(loaded))[0]


def new_key():
    return SecretKey(open_scheme(Parameters("ckks", 2048, (53,))))


def test_scratch_files_that_a_cleaner_deletes(scratch):
    key = new_key()
    for value in (1e6, 2e6):
        assert through_bytes(key, value) == pytest.approx(value, abs=30)
        files = list(scratch.iterdir())
        assert [file.stat().st_mode & 0o777 for file in files] == [0o600] * 2
        for file in files:
            file.unlink()
    scratch.rmdir()
    assert through_bytes(key, 3e6) == pytest.approx(3e6, abs=30)


@pytest.mark.parametrize("action", ["store", "load", "load a damaged key"])
def test_with_no_memfd_a_key_passes_through_a_file_that_is_wiped(
    scratch, tmp_path, monkeypatch, action
):
    key, kept, seen, synced = new_key(), tmp_path / "kept", [], []
    stored, others, close = key.to_store(), set(scratch.iterdir()), ScratchFile.close

    def watched(self):
        # A second name shows what the file's blocks hold after its own name is gone.
        (file,) = set(scratch.iterdir()) - others
        os.link(file, kept)
        seen.append((file.stat().st_mode & 0o777, stored[:200] in file.read_bytes()))
        close(self)

    monkeypatch.setattr(ScratchFile, "close", watched)
    monkeypatch.setattr(os, "fsync", lambda _: synced.append(set(kept.read_bytes())))
    with suppress(RuntimeError, ValueError):
        if action == "store":
            key.to_store()
        else:
            SecretKey(key.scheme, stored if action == "load" else stored[:300])
    assert (seen, synced, set(scratch.iterdir())) == ([(0o600, True)], [{0}], others)


@pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="this system has no memfd")
def test_with_memfd_a_key_passes_through_no_file(monkeypatch):
    monkeypatch.setattr(tempfile, "mkstemp", lambda **_: pytest.fail("a file was made"))
    key = new_key()
    assert SecretKey(key.scheme, key.to_store()).to_store() == key.to_store()


def test_on_windows_scratch_files_avoid_a_path_that_is_not_ascii(scratch, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setenv("PUBLIC", str(tmp_path))
    key = new_key()
    assert through_bytes(key, 1e6) == pytest.approx(1e6, abs=30)
    assert (len(list(tmp_path.glob("cipherloop-*"))), list(scratch.iterdir())) == (2, [])


def test_on_windows_a_folder_is_made_private_before_a_key_is_in_it(tmp_path, monkeypatch):
    granted = []

    def run(words, **_):
        if words[0].endswith("icacls"):
            granted.append((os.listdir(words[1]), words[2:]))
        return subprocess.CompletedProcess(words, 0, b'"pc\\zo\x89","S-1-5-21-7"\r\n')

    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(InputError, match="private with icacls"):
        create_credentials(tmp_path)
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr(subprocess, "run", run)
    create_credentials(tmp_path)
    assert granted == [([], ["/inheritance:r", "/grant:r", "*S-1-5-21-7:(OI)(CI)F"])] * 2


def test_on_windows_a_sweep_has_at_most_61_workers(monkeypatch):
    def pool(left, workers):
        left.clear()
        yield workers

    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(pools, "_in_pool", pool)
    assert list(pools.on_local_cores(dict.fromkeys(range(200)), 128)) == [61]
