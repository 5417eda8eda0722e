"""Run by GNU Radio's own Python: the samples that each block passes in a second of CPU time."""

import sys
import time

from dmactl_pilot_receiver import PilotReceiver
from dmactl_pilot_sender import PilotSender
from dmactl_precoder import Precoder
from gnuradio import blocks, gr

endpoint, RATE_HZ = sys.argv[1], 122.88e6
for title, block, inputs, outputs, size in [
    ("Precoder", Precoder(4, 16, endpoint, fft_size=256, sample_rate_hz=RATE_HZ), 4, 16, 256),
    ("Pilot Sender", PilotSender(16, RATE_HZ, endpoint), 16, 16, 1),
    ("Pilot Receiver", PilotReceiver(4, RATE_HZ, endpoint), 4, 0, 1),
]:
    graph, item = gr.top_block(), size * gr.sizeof_gr_complex
    source, sink = blocks.null_source(item), blocks.null_sink(item)
    for port in range(inputs):
        graph.connect(source, (block, port))
    for port in range(outputs):
        graph.connect((block, port), (sink, port))
    graph.start()
    time.sleep(2)  # for the precoders to arrive
    first, started_s = source.nitems_written(0), time.process_time()
    time.sleep(3)
    rate = size * (source.nitems_written(0) - first) / (time.process_time() - started_s)
    print(f"{title}, {inputs} inputs and {outputs} outputs: {rate / 1e6:.1f} MS/s")
    graph.stop()
    graph.wait()
