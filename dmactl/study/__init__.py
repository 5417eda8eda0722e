"""The paper's experiments, on its antenna or on yours. `dmactl study` is the way in."""
