"""Commands for research: studies, and the files for MATLAB and GNU Radio."""
