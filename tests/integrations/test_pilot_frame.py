"""The pilot frame, against channels whose gains are known in closed form."""

import numpy as np
import pytest

from dmactl.integrations.gnuradio.dmactl_frame import Frame, SpoiltError
from tests.scenes import complex_normal
from tests.support import FIXTURES

RATE_HZ, FEEDS, STREAMS = 1e8, 3, 4
TONES_HZ = [-39.1e6, 17e6, 0.0, -2.3e6, 35.55e6, -20e6]  # on no FFT's bins
RANDOM = np.random.default_rng(0)
PRECODERS = complex_normal(RANDOM, len(TONES_HZ), FEEDS, STREAMS)
PATHS = complex_normal(RANDOM, 3, FEEDS) * [[1], [0.4], [0.3]]
LATE_SAMPLES = np.array([0.3, 4.6, 21.2])


def frame_for(reading=7, job="a1", tones_hz=TONES_HZ, streams=STREAMS, pilots=400):
    solution = {"offsets_hz": tones_hz, "precoders": {"re": [[0] * streams]}}
    return Frame({"job": job, "reading": reading, "solution": solution}, RATE_HZ, pilots)


def gains_at(cycles):
    return np.exp(-2j * np.pi * np.outer(cycles, LATE_SAMPLES)) @ PATHS


def sent(frame, precoders=PRECODERS):
    samples = frame.pilots(precoders)
    frame.mark(samples, precoders[0], 0)
    return samples


def heard(frame, delay, offset=0.0, snr_db=60, fast=0.0, precoders=PRECODERS):
    """Two periods. The receiver's clock is `fast`, with no error in the middle of the frame."""
    cycles = np.fft.fftfreq(frame.period)
    spectrum = (gains_at(cycles).T * np.fft.fft(sent(frame, precoders))).sum(axis=0)
    time = np.arange(2 * frame.period) - delay
    drift, samples = fast * (time - frame.period / 2), 0
    for order in range(8):  # Taylor's series, in the drift
        samples += np.fft.ifft(spectrum)[time % frame.period] * drift**order
        spectrum = spectrum * 2j * np.pi * cycles / (order + 1)
    noise = complex_normal(np.random.default_rng(1), len(time))
    noise *= samples.std() / noise.std() * 10 ** (-snr_db / 20)
    return samples * np.exp(2j * np.pi * offset * time) + noise


def error_db(frame, found, delay, precoders=PRECODERS, any_phase=True):
    true = (gains_at(frame.tones)[:, None] @ precoders)[:, 0]
    gains = found.gains * np.exp(-2j * np.pi * frame.tones * (found.start - delay))[:, None]
    gains *= np.exp(1j * np.angle(np.vdot(gains, true)) * any_phase)
    return 20 * np.log10(np.linalg.norm(gains - true) / np.linalg.norm(true))


@pytest.mark.parametrize(("delay", "offset"), [(0, 0), (5011, 1e-6), (9000, -0.031), (77, 0.0071)])
def test_gains_are_measured_at_any_delay_and_carrier_offset_beside_a_dc_offset(delay, offset):
    frame = frame_for()
    samples = heard(frame, delay, offset) + 20
    found = frame.measure(samples, frame.find(samples, None))
    assert found.offset == pytest.approx(offset, abs=1e-8)
    assert error_db(frame, found, delay, any_phase=offset != 0) < -55


def test_a_sample_clock_that_is_fast_does_not_mix_the_streams():
    frame = frame_for()
    samples = heard(frame, 900, 0.002, fast=2e-5)
    found = frame.measure(samples, frame.find(samples, 0.002))
    # The pilots' middle is not quite the frame's, so allow for a little delay.
    assert min(error_db(frame, found, 900 + each) for each in np.arange(-20, 20) / 1e3) < -50


@pytest.mark.parametrize("streams", [1, STREAMS])
def test_a_frame_under_the_noise_is_measured_as_well_as_its_energy_allows(streams):
    frame, precoders = frame_for(tones_hz=None, streams=streams), PRECODERS[:1, :, :streams]
    samples = heard(frame, 1234, 0.01, snr_db=-8, precoders=precoders)
    found = frame.measure(samples, frame.find(samples, None))
    assert error_db(frame, found, 1234, precoders) < 8 + 10 * np.log10(streams / 4096) + 4


def test_no_other_frame_passes_for_the_one_that_is_wanted():
    samples = heard(frame_for(), 100)
    assert frame_for().find(samples, 0) in (100, 101)
    for other in (frame_for(reading=8), frame_for(job="a2"), frame_for(pilots=4000)):
        assert other.find(np.resize(samples, 2 * other.period), 0) is None
    assert frame_for(reading=6).find(samples, None) is None
    assert frame_for().find(0 * samples, 0) is None


def test_the_frame_is_still_that_of_version_1():
    """A sender and a receiver may run on two machines, from different releases."""
    samples = sent(frame_for(), np.ones((len(TONES_HZ), 1, STREAMS)))
    np.testing.assert_allclose(
        samples[0, ::37], np.load(FIXTURES / "pilot_frame_v1.npy"), atol=1e-5
    )


def test_a_frame_with_samples_lost_or_blanked_is_refused():
    frame = frame_for()
    samples = heard(frame, 0)
    with pytest.raises(SpoiltError, match="losing samples"):
        frame.measure(np.delete(samples, np.s_[8900:9000]), 0)
    samples[4000:5000] = 0
    with pytest.raises(SpoiltError, match="distorted"):
        frame.measure(samples, 0)


def test_each_feed_gets_the_power_of_its_precoders_and_no_more():
    frame = frame_for()
    samples, powers = sent(frame), (np.abs(PRECODERS) ** 2).sum(axis=2)
    assert np.mean(np.abs(samples[:, 2048:9088]) ** 2, axis=1) == pytest.approx(
        powers.mean(axis=0), rel=0.02
    )
    for repeat in range(20):
        frame.mark(samples, PRECODERS[0], repeat)
        assert (np.abs(samples[:, 0]) ** 2 <= powers[0] * 1.0001).all()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"tones_hz": [0, 5e7]}, "needs a sample rate above 1e\\+08"),
        ({"tones_hz": [0, 1e3]}, "1000 Hz apart"),
        ({"pilots": 10**6}, "use fewer pilots"),
    ],
)
def test_what_no_frame_can_carry_is_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        frame_for(**keys)
