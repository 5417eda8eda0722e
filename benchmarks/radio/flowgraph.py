"""Run by GNU Radio's own Python: OFDM through all of dmactl's blocks, until its input ends.

Each line of input is `GENERATION SAMPLES`. Once data flows under that generation, at least that
many samples of each receiver are saved, and the line is answered. Carrier and clock offsets come
from GNU Radio's own channel model.
"""

import json
import os
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from dmactl_pilot_receiver import PilotReceiver
from dmactl_pilot_sender import PilotSender
from dmactl_precoder import Precoder
from dmactl_simulated_channel import SimulatedChannel
from gnuradio import blocks, channels, digital, fft, gr

folder, given = Path(sys.argv[1]), SimpleNamespace(**json.loads(sys.argv[2]))
symbols = np.load(folder / "symbols.npy")  # [stream][symbol][bin], the carrier in the middle
size, used, rate_hz = symbols.shape[2], np.count_nonzero(symbols[0, 0]), given.sample_rate_hz
daemon = {"endpoint": given.endpoint, "timeout_s": 60, "key": given.key}
ITEM, BUFFERED = gr.sizeof_gr_complex, 150_000

replies = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)  # GNU Radio logs to the output

graph, buffers = gr.top_block(), []
precoder = Precoder(
    len(symbols),
    given.feeds,
    scale=given.sent_scale / used**0.5,
    fft_size=size,
    sample_rate_hz=rate_hz,
    **daemon,
)
sender = PilotSender(given.feeds, rate_hz, scale=given.sent_scale, pilots=given.pilots, **daemon)
channel = SimulatedChannel(
    given.feeds, given.names, rate_hz, bandwidth_hz=rate_hz * used / size, **daemon
)
receiver = PilotReceiver(
    len(given.names),
    rate_hz,
    names=given.names,
    scale=given.heard_scale,
    pilots=given.pilots,
    lease=given.lease,
    **daemon,
)


class Buffer(gr.sync_block):
    """Holds samples back. GNU Radio's own delay only sends zeros first, and then holds nothing."""

    def __init__(self, samples):
        super().__init__("buffer", [np.complex64], [np.complex64])
        self._held = np.zeros(samples, dtype=np.complex64)

    def work(self, inputs, outputs):
        held = self._held[self.nitems_read(0) % len(self._held) :][: len(outputs[0])]
        outputs[0][: len(held)] = held
        held[:] = inputs[0][: len(held)]
        return len(held)


def buffer(samples):
    buffers.extend(made := [Buffer(samples)] if samples else [])  # or Python would free it
    return made


def gain(factor):
    return [blocks.multiply_const_cc(factor)] if factor != 1 else []


for stream, own in enumerate(symbols):
    graph.connect(blocks.vector_source_c(own.ravel().tolist(), True, size), (precoder, stream))
for feed in range(given.feeds):
    to_time = fft.fft_vcc(size, False, [], True)
    prefixer = digital.ofdm_cyclic_prefixer(size, size + given.prefix, 0, "")
    graph.connect((precoder, feed), to_time, prefixer, (sender, feed))
    radio = *gain(1 / given.sent_scale), *buffer(given.sent_delay)
    graph.connect((sender, feed), *radio, (channel, feed))
recorders = []
for port in range(len(given.names)):
    radio = [*gain(given.heard_scale), *buffer(given.heard_delay), blocks.delay(ITEM, 333 * port)]
    if given.offset_hz or given.clock_ppm:
        sign = (-1) ** port
        offset, pace = sign * given.offset_hz / rate_hz, 1 + sign * given.clock_ppm * 1e-6
        radio.append(channels.channel_model(0, offset, pace))
    graph.connect((channel, port), *radio, (receiver, port))
    recorders.append(blocks.file_sink(ITEM, str(folder / f"heard{port}")))
    recorders[-1].close()
    graph.connect(radio[-1], recorders[-1])


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, "the flowgraph has stalled"
        time.sleep(0.01)


def let_pass(samples):
    enough = max(each.nitems_read(0) for each in recorders) + samples
    wait_until(lambda: min(each.nitems_read(0) for each in recorders) > enough)


graph.start()
try:
    for line in sys.stdin:
        generation, count = map(int, line.split())
        wait_until(lambda generation=generation: precoder.generation() == generation)
        let_pass(BUFFERED + given.sent_delay + given.heard_delay)
        for port, recorder in enumerate(recorders):
            recorder.open(str(folder / f"heard{port}"))
        let_pass(count + 20_000)
        for recorder in recorders:
            recorder.close()
        print("saved", file=replies, flush=True)
finally:
    graph.stop()
    graph.wait()
