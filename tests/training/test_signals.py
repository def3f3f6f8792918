import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from danser_tf.training.signals import HeldSignals, Terminated, unwinding


def test_sigterm_unwinds_only_inside_the_block():
    with pytest.raises(Terminated), unwinding():
        with unwinding():
            pass
        signal.raise_signal(signal.SIGTERM)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("own", [signal.SIG_IGN, lambda *_: None], ids=["ignored", "handled"])
def test_a_programs_own_choice_for_sigterm_stands(own):
    before = signal.signal(signal.SIGTERM, own)
    try:
        with unwinding(), HeldSignals():
            signal.raise_signal(signal.SIGTERM)
        assert signal.getsignal(signal.SIGTERM) == own
    finally:
        signal.signal(signal.SIGTERM, before)


def test_another_thread_leaves_signals_alone():
    def handler_inside():
        with unwinding(), HeldSignals():
            return signal.getsignal(signal.SIGTERM)

    with ThreadPoolExecutor() as pool:
        assert pool.submit(handler_inside).result() == signal.SIG_DFL


def test_a_signal_waits_for_a_safe_point_and_a_second_does_not():
    heard = []
    before = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        held = HeldSignals()
        with held:
            signal.raise_signal(signal.SIGTERM)
            assert not heard
            held.release()
            held.release()
            assert len(heard) == 1
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGTERM)
            assert len(heard) == 2
        assert len(heard) == 3
        with pytest.raises(ZeroDivisionError), held:
            raise ZeroDivisionError
        signal.raise_signal(signal.SIGTERM)
        assert heard == [signal.SIGTERM] * 4
    finally:
        signal.signal(signal.SIGTERM, before)
