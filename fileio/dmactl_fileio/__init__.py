"""Reading and writing users' files, whatever they are about.

Each of these is done here, once: decoding `text`, `sheets`, files of `arrays`, `matlab` structures,
`units`, size `limits`, `notices` of what was left out, checking a format's `versions`, `atomic`
writing, and `escaping` text for a terminal or log. It knows nothing of antennas, and imports no
other package of the project, so callers pass in the exception to raise.
"""
