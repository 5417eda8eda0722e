"""Run by GNU Radio's own Python: QPSK through the block, for as long as the test says.

Each line of input is a generation to wait for, answered once samples have flowed under it. At the
end of input, the symbols, the strips' samples and their tags are saved.
"""

import json
import sys
import time

import numpy as np
import pmt
from dmactl_precoder import Precoder
from gnuradio import blocks, gr

result, options = sys.argv[1], json.loads(sys.argv[2])
random = np.random.default_rng(0)
symbols = np.exp(0.5j * np.pi * (random.integers(0, 4, (options["streams"], 50_021)) + 0.5))
burst = gr.python_to_tag({"offset": 7, "key": pmt.intern("burst"), "value": pmt.from_long(1)})

graph, precoder = gr.top_block(), Precoder(**options)
for stream, row in enumerate(symbols):
    source = blocks.vector_source_c(row.tolist(), True, 1, [burst])
    graph.connect(source, blocks.throttle(gr.sizeof_gr_complex, 1e5), (precoder, stream))
sinks = [blocks.vector_sink_c() for _ in range(options["strips"])]
for strip, sink in enumerate(sinks):
    graph.connect((precoder, strip), sink)


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, f"still at generation {precoder.generation()}"
        time.sleep(0.01)


graph.start()
try:
    for line in sys.stdin:
        wait_until(lambda line=line: precoder.generation() == int(line))
        enough = sinks[0].nitems_read(0) + 30_000
        wait_until(lambda enough=enough: min(sink.nitems_read(0) for sink in sinks) > enough)
        print("reached", flush=True)
finally:
    graph.stop()
    graph.wait()
samples = [np.array(sink.data(), dtype=np.complex64) for sink in sinks]
count = min(map(len, samples))
tags = [
    [
        (tag.offset, str(tag.key), pmt.to_long(tag.value))
        for tag in sink.tags()
        if tag.offset < count
    ]
    for sink in sinks
]
sent = symbols[:, np.arange(count) % symbols.shape[1]]
np.savez(result, sent=sent, strips=[row[:count] for row in samples], tags=json.dumps(tags))
